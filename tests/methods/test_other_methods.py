"""The examples of PFASST, PITA and overlapping Schwarz."""

import re
from pathlib import Path

import loops
import pytest
from damped import by_hand
from hypothesis import given, settings
from hypothesis import strategies as st
from launches import example

import tapebraid as tb
from tapebraid.testing import assert_method, problems

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"
pfasst, pita, schwarz = map(example, ("pfasst", "pita", "schwarz"))
QUICK = {
    "pfasst": (pfasst.heat(15, 6), 0.1, 2),
    "pita": (pita.chain(96, 18.0), 1.3, 2),
    "schwarz": (schwarz.body(400), 1.5, 4),
}
"""The problem that each solves with --quick, its p, and how many gradients it prints at least."""


@pytest.mark.parametrize("name", QUICK)
def test_it_needs_public_names_only(name):
    source = (EXAMPLES / f"{name}.py").read_text(encoding="utf-8")
    assert not re.search(r"[. ]_[a-z]", source)


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("name", QUICK)
def test_it_gives_the_sequential_gradient_on_mpi_ranks(mpirun, name, ranks):
    problem, p, count = QUICK[name]
    printed = mpirun(ranks, [EXAMPLES / f"{name}.py", "--quick"]).stdout
    assert "dJ/dp" in printed.splitlines()[0]
    found = [float(x) for x in re.findall(r"dJ/dp = (\S+)", printed)]
    expected = loops.objective(problem, p + 1e-30j).imag / 1e-30
    assert len(found) >= count
    assert found == pytest.approx([expected] * len(found), rel=1e-9)


def test_pfasst_is_a_sound_method():
    assert_method(pfasst.PFASST(pfasst.transfer(7)), pfasst.heat(7, 4), 0.1)


@pytest.mark.parametrize("slices", [3, 10], ids=["part of the space", "all of it"])
def test_pita_is_a_sound_method(slices):
    assert_method(pita.PITA(slices), pita.chain(41, 12.0), 1.3)


def test_pita_converges_where_parareal_stalls():
    problem, options = pita.chain(128, 24.0), {"gradient": False, "strict": False, "max_iter": 12}
    assert tb.solve(problem, 1.3, pita.PITA(16), **options).iterations <= 3
    residuals = tb.solve(problem, 1.3, tb.Parareal(16), **options).history.state
    assert min(residuals) > residuals[0] / 2


@settings(max_examples=10)
@given(st.builds(schwarz.Schwarz, st.integers(1, 6), st.integers(0, 8)), problems(16).map(by_hand))
def test_schwarz_is_a_sound_method(method, case):
    assert_method(method, *case)


def test_more_overlap_takes_fewer_iterations():
    methods = [schwarz.Schwarz(20, overlap) for overlap in (0, 20, 60)]
    counts = [tb.solve(schwarz.body(400), 1.5, method).iterations for method in methods]
    assert counts[0] > counts[1] > counts[2]
