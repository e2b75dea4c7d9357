"""The package's shape: imports point one way, and the reference lists what is public."""

import ast
import re
from pathlib import Path

import jaxminlp as jm

ROOT = Path(__file__).parents[1]
LAYERS = [
    *("_version", "_options", "_model", "_expr", "_kernels", "_presolve", "_nlp", "_tree"),
    *("_methods", "_driver", "_ampl", "_scipy_form", "lagrangian", "plots", "_cli"),
    *("__main__", "__init__"),
]


def imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            for alias in node.names:
                package, layer, *_ = f"{node.module}.{alias.name}".split(".")
                if package == "jaxminlp":
                    yield layer


def test_imports_point_one_way():
    upward = [
        (path.name, layer)
        for path in (ROOT / "jaxminlp").rglob("*.py")
        for layer in imported_layers(path)
        if layer not in LAYERS[: LAYERS.index(path.relative_to(ROOT).parts[1].split(".")[0]) + 1]
    ]
    assert upward == []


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
