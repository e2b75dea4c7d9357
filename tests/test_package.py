"""The package's shape: imports point one way, and the reference lists what is public."""

import ast
import graphlib
import re
from pathlib import Path

import jaxminlp as jm

ROOT = Path(__file__).parents[1]
LAYERS = [
    *("_version", "_limits", "_collector", "_options", "_expr", "_model", "_kernels"),
    *("_presolve", "_nlp", "_relaxation", "_heuristics", "_tree"),
    *("_methods", "_driver", "_pareto", "_conflict", "_ampl", "_scipy_form", "lagrangian", "plots"),
    *("_cli", "__main__", "__init__"),
]


MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "jaxminlp").rglob("*.py")
}


def imports_of(module):
    """Our modules that it names in an import, in a function or under TYPE_CHECKING too."""
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in MODULES)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from {name if name in MODULES else node.module for name in names} & set(MODULES)


IMPORTS = {module: set(imports_of(module)) for module in MODULES}


def layer_of(module):
    return LAYERS.index([*module.split("."), "__init__"][1])


def test_imports_point_one_way():
    pairs = [(module, other) for module, others in IMPORTS.items() for other in others]
    assert [(module, other) for module, other in pairs if layer_of(other) > layer_of(module)] == []


def test_no_modules_import_each_other_in_a_circle():
    assert "jaxminlp._driver.state" in IMPORTS["jaxminlp._driver.solve"]
    graphlib.TopologicalSorter(IMPORTS).prepare()  # raises CycleError, which names the circle


def test_the_reference_lists_every_public_name():
    listed = set(re.findall(r"[`.](\w+)[(`]", (ROOT / "docs/reference.md").read_text("utf-8")))
    assert set(jm.__all__) - listed == set()


def test_links_between_pages_lead_to_a_file_and_a_heading():
    broken = []
    for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]:
        for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text("utf-8")):
            name, _, anchor = link.partition("#")
            target = page.parent / name if name else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append((page.name, link))
    assert broken == []


def anchors(page):
    headings = re.findall(r"^#+ (.+)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}
