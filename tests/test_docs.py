"""Every Python block of the manual runs, and every link within it leads somewhere."""

import re
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
FENCE = re.compile(r"^([ \t]*)```(\w*)[^\n]*\n(.*?)^\1```[ \t]*$", re.MULTILINE | re.DOTALL)


def name(page):
    return str(page.relative_to(ROOT))


def program(text):
    """The Python blocks of a page as one script, each line under its number in the page."""
    lines = []
    for block in FENCE.finditer(text):
        if block[2] in ("python", "py"):
            lines += [""] * (text.count("\n", 0, block.start(3)) - len(lines))
            lines += textwrap.dedent(block[3]).splitlines()
    return "\n".join(lines)


def test_python_blocks_are_picked_out_in_place():
    page = "```python\na = 1\n```\n```text\nno\n```\n- item\n  ```python\n  b = a\n  ```\n"
    assert program(page).splitlines() == ["", "a = 1", "", "", "", "", "", "", "b = a"]


def test_readme_shows_code():
    assert "tb.solve" in program((ROOT / "README.md").read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    "page", [page for page in PAGES if program(page.read_text(encoding="utf-8"))], ids=name
)
def test_python_blocks_run(page, tmp_path):
    script = tmp_path / f"page_{page.stem}.py"
    script.write_text(program(page.read_text(encoding="utf-8")), encoding="utf-8")
    run = subprocess.run(
        [sys.executable, script], cwd=tmp_path, capture_output=True, text=True, timeout=180
    )
    assert run.returncode == 0, f"line numbers are those of {name(page)}\n{run.stderr}"


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_to_files(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", page.read_text(encoding="utf-8")))
    targets = re.findall(r"\]\((?!\w+:)([^)#\s]+)[^)]*\)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
