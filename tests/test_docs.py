"""Every program of the manual runs, and prints what it is shown to print.

The Python blocks of a page form one script. A block that starts with a file name, as in
``# rod.py``, stands alone and runs on two ranks. A ``text`` block right after one is its output.
"""

import re
import subprocess
import sys
import textwrap
from decimal import Decimal
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
FENCE = re.compile(r"^([ \t]*)```(\w*)[^\n]*\n(.*?)^\1```[ \t]*$", re.MULTILINE | re.DOTALL)
OUTPUT = re.compile(r"\s*```text\n(.*?)^```", re.MULTILINE | re.DOTALL)
FILE_NAME = re.compile(r"# \w+\.py\n")
DECIMAL = re.compile(r"(-?\d+\.\d+(?:e[-+]\d+)?)")


def name(page):
    return str(page.relative_to(ROOT))


def program(text, alone=False):
    """Python blocks as one script, each line under its number in the page, and their outputs.

    A form feed is printed after each block. The output of a block is None if it is not shown.
    """
    lines, shown = [], []
    for block in FENCE.finditer(text):
        if block[2] in ("python", "py") and bool(FILE_NAME.match(block[3])) == alone:
            lines += [""] * (text.count("\n", 0, block.start(3)) - len(lines))
            lines += textwrap.dedent(block[3]).splitlines()
            lines += [] if alone else ["print(end='\\f')"]
            output = OUTPUT.match(text, block.end())
            shown.append(output and output[1])
    return "\n".join(lines), shown


def agrees(printed, shown):
    """Whether the words are the same, and decimals differ by at most 1 in the last digit shown."""
    ours, theirs = (DECIMAL.split(" ".join(text.split())) for text in (printed, shown))
    return ours[::2] == theirs[::2] and all(
        abs(a - b) <= Decimal(1).scaleb(b.as_tuple().exponent)
        for a, b in zip(map(Decimal, ours[1::2]), map(Decimal, theirs[1::2]), strict=True)
    )


def pages_with_programs(alone):
    return [page for page in PAGES if program(page.read_text(encoding="utf-8"), alone)[0]]


def written(page, folder, alone):
    source, shown = program(page.read_text(encoding="utf-8"), alone)
    script = folder / f"page_{page.stem}.py"
    script.write_text(source, encoding="utf-8")
    return script, shown


def test_python_blocks_are_picked_out_in_place():
    page = "```python\na = 1\n```\n```text\nyes\n```\n- item\n  ```python\n  b = a\n  ```\n"
    source, shown = program(page)
    assert source.splitlines()[1::7] == ["a = 1", "b = a"]
    assert shown == ["yes\n", None]


def test_outputs_must_agree_to_the_digits_shown():
    assert agrees("J = 0.124,  2.0e-03\n", "J = 0.123, 2.1e-03")
    for other in ["J = 0.125, 2.1e-03", "J = -0.123, 2.1e-03", "J = 0.123, 2.1e-04", "J = 0.123,"]:
        assert not agrees(other, "J = 0.123, 2.1e-03")
    assert not agrees("3 levels", "2 levels")


def test_readme_shows_a_program_and_its_output():
    source, [shown] = program((ROOT / "README.md").read_text(encoding="utf-8"))
    assert "tb.solve" in source and shown


@pytest.mark.slow
@pytest.mark.parametrize("page", pages_with_programs(alone=False), ids=name)
def test_python_blocks_run(page, tmp_path):
    script, shown = written(page, tmp_path, alone=False)
    run = subprocess.run(
        [sys.executable, script], cwd=tmp_path, capture_output=True, text=True, timeout=180
    )
    assert run.returncode == 0, f"line numbers are those of {name(page)}\n{run.stderr}"
    for printed, expected in zip(run.stdout.split("\f")[:-1], shown, strict=True):
        if expected is not None or page.name != "CONTRIBUTING.md":
            assert agrees(printed, expected or ""), f"printed:\n{printed}shown:\n{expected}"


@pytest.mark.mpi
@pytest.mark.parametrize("page", pages_with_programs(alone=True), ids=name)
def test_files_run_on_two_ranks(page, tmp_path, mpirun):
    script, [shown] = written(page, tmp_path, alone=True)
    printed = mpirun(2, [script]).stdout
    assert agrees(printed, shown), printed


@pytest.mark.slow
def test_the_script_draws_every_picture(tmp_path):
    folder = ROOT / "docs/pictures"
    subprocess.run([sys.executable, folder / "draw.py", tmp_path], check=True, timeout=180)
    kept = {path.name for path in folder.glob("*.svg")} - {"performance.svg"}
    assert {path.name for path in tmp_path.iterdir()} == kept


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_to_files(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", page.read_text(encoding="utf-8")))
    targets = re.findall(r"\]\((?!\w+:)([^)#\s]+)[^)]*\)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
