"""Run the Python blocks of each page, in order, as one script in a process of its own."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def script_of(page):
    """The page with all but its Python blanked, so that a traceback gives the page's own line."""
    lines, indent = [], None
    for line in page.splitlines():
        is_fence = line.lstrip().startswith("```")
        lines.append("" if is_fence or indent is None else line[indent:])
        if is_fence:
            indent = line.index("`") if line.strip() == "```python" else None
    return "\n".join(lines)


SCRIPTS = {
    page.relative_to(ROOT).as_posix(): script_of(page.read_text(encoding="utf-8"))
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}


def test_only_python_blocks_are_kept_and_on_their_own_lines():
    page = "Text\n```python\na = 1\n```\n```sh\nls\n```\n- item\n  ```python\n  b = a\n  ```"
    assert script_of(page).split("\n") == ["", "", "a = 1", *[""] * 6, "b = a", ""]


@pytest.mark.parametrize("page", [page for page, script in SCRIPTS.items() if script.strip()])
def test_page_runs(page, tmp_path):
    script = tmp_path / "page.py"
    script.write_text(SCRIPTS[page], encoding="utf-8")
    # Pages run solvers as commands, which live beside this interpreter.
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    finished = subprocess.run(
        [sys.executable, script],
        cwd=tmp_path,
        env={**os.environ, "PATH": path, "PYTHONPATH": str(ROOT), "MPLBACKEND": "Agg"},
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert finished.returncode == 0, finished.stderr.replace(str(script), page)
