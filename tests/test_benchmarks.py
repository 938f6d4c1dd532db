"""The benchmarks compute the right things and refuse wrong ones. Nothing here asserts a time."""

import json
import math
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import tapebraid as tb

ROOT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(ROOT))  # benchmarks/ is not installed with the package

from benchmarks import baseline, compiled, page, references, worker  # noqa: E402
from benchmarks.comparison import Row, as_fast, judge, the_time  # noqa: E402
from benchmarks.harness import Runs, Side  # noqa: E402
from benchmarks.rows import all_rows  # noqa: E402
from benchmarks.sample import Sample  # noqa: E402

pytestmark = pytest.mark.slow


def benchmarks(*arguments):
    command = [sys.executable, "-m", "benchmarks", *map(str, arguments)]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=120)


# From a separate discrete adjoint, confirmed by a complex step and, at rho = 2, by XBraid.
@pytest.mark.skipif(shutil.which("cc") is None, reason="needs a C compiler")
@pytest.mark.parametrize(
    ("rho", "objective", "grad"),
    [(2.0, 6.419986697614, 0.425056777426), (3.0, 6.852582837061, 0.312384934702)],
)
def test_c_loop_gives_the_wake_gradient(rho, objective, grad):
    found = compiled.sequential(60000, rho).answer
    assert found["objective"] == pytest.approx([objective], rel=1e-10)
    assert found["grad"] == pytest.approx([grad], rel=1e-10)


def test_fisher_reference_matches_autograd_through_a_loop():
    found = references.fisher(32768).answer
    assert found["objective"] == pytest.approx([0.204087295168], rel=1e-10)
    assert found["grad"] == pytest.approx([0.120571436075], rel=1e-10)


def test_a_small_row_is_measured_and_checked(tmp_path):
    done = benchmarks("point-by-point", "--quick", "--repeats", 2, "--json", tmp_path / "out.json")
    assert done.returncode == 0, done.stderr
    assert "| point-by-point |" in done.stdout
    record = json.loads((tmp_path / "out.json").read_text())
    row = record["rows"]["point-by-point"]
    assert row["status"] == "measured"
    assert row["difference"] < 1e-8
    assert len(record["runs"][row["ours"]]) == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["xbriad"], "no row is named xbriad; choose from xbraid"),
        (["--repeats", 0], "--repeats must be at least 1"),
        (["--xbraid", ROOT / "tests"], "expected braid.h and libbraid.a"),
        (["--json", ROOT / "absent" / "out.json"], "--json must name a file"),
        (["--baseline", ROOT / "tests"], "--baseline must be another checkout"),
        (["--baseline", ROOT], "--baseline must be another checkout"),
        (["--only-ours"], "give --baseline PATH too"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(arguments, message):
    done = benchmarks(*arguments)
    assert done.returncode == 2
    assert message in done.stderr


OURS, THEIRS = Side("ours", {}), Side("theirs", {})
ROW = Row("row", "", OURS, "", THEIRS, [as_fast(3), the_time()], same_iterations=True)


def runs(found, *seconds, iterations=13):
    return Runs([Sample(found, {"seconds": s, "iterations": iterations}) for s in seconds])


def test_ratios_are_of_medians():
    right = {"grad": [1.0]}
    verdict = judge(ROW, {OURS: runs(right, 1.0, 2.0, 90.0), THEIRS: runs(right, 8.0)})
    assert verdict.values == [4.0, 0.25]


@pytest.mark.parametrize(
    ("found", "iterations"),
    [
        ({"grad": [1.000001]}, 13),
        ({"grad": [math.nan]}, 13),
        ({"grad": [1.0, 1.0]}, 13),
        ({"final": [1.0]}, 13),
        ({"grad": [1.0]}, 12),
    ],
)
def test_other_work_gets_no_ratio(found, iterations):
    ours, theirs = runs(found, 1.0, iterations=iterations), runs({"grad": [1.0]}, 1.0)
    verdict = judge(ROW, {OURS: ours, THEIRS: theirs})
    assert (verdict.status, verdict.values) == ("wrong", [])


def test_a_missing_peer_says_how_to_get_it():
    missing = Runs(missing="needs pymgrit: pip install pymgrit")
    verdict = judge(ROW, {OURS: runs({"grad": [1.0]}, 1.0), THEIRS: missing})
    assert (verdict.status, verdict.note) == ("not run", missing.missing)


def test_a_baseline_is_timed_with_its_own_package(tmp_path):
    shutil.copytree(ROOT / "tapebraid", tmp_path / "tapebraid")
    with (tmp_path / "tapebraid/__init__.py").open("a") as package:
        package.write(f"open({str(tmp_path / 'imports')!r}, 'a').write('once')\n")
    out = tmp_path / "out.json"
    options = "--quick", "--only-ours", "--baseline", tmp_path, "--json", out
    done = benchmarks("point-by-point", *options)
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "imports").read_text() == "once"
    record = json.loads(out.read_text())
    assert [change["status"] for change in record["baseline"]] == ["measured"]
    assert [side.partition("(")[0] for side in record["runs"]] == ["solver:point_by_point"] * 2


def test_a_worker_refuses_a_package_from_elsewhere(tmp_path):
    worker.check_package(Path(tb.__file__).parent.parent)
    with pytest.raises(SystemExit, match="but it was imported from"):
        worker.check_package(tmp_path)


def test_a_change_is_our_time_over_the_baselines_if_the_answers_agree():
    [pair] = baseline.pairs([ROW], "old")
    results = {OURS: runs({"grad": [1.0]}, 3.0, 4.0, 90.0)}
    change = baseline.compare(pair, results | {pair.theirs: runs({"grad": [1.0]}, 1.0, 2.0, 2.0)})
    assert change.ratios == {"medians": 2.0, "minima": 3.0}
    change = baseline.compare(pair, results | {pair.theirs: runs({"grad": [1.1]}, 1.0)})
    assert (change.status, change.ratios) == ("wrong", {})


def test_every_row_has_a_side_of_ours_for_the_baseline():
    assert all(row.ours.function.startswith(baseline.OUR_MODULE) for row in all_rows())


def test_the_manual_has_a_line_for_each_row_that_it_quotes():
    assert set(page.QUOTED) <= {row.name for row in all_rows()}
    text = (ROOT / "docs/performance.md").read_text(encoding="utf-8")
    for table in page.TABLES:
        lines = text.split(f"{table.header}\n")[1].split("\n\n")[0].splitlines()[1:]
        assert [line.split(" | ")[0][2:] for line in lines] == list(table.labels.values())


def test_a_scan_in_jax_finds_our_gradient():
    pytest.importorskip("jax")
    pytest.importorskip("llvmlite")
    done = benchmarks("scan-medium", "--quick")
    assert done.returncode == 0, done.stdout + done.stderr
    assert "× as fast as reverse mode" in done.stdout
