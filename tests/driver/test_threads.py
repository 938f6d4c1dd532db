"""Compiled steps give the same answer on any number of threads and ranks."""

from functools import cache

import pytest
from long_runs import assert_agree
from test_fastest import PARALLEL

import tapebraid as tb
from tapebraid._comm.threads import run_ranks

NAMES = pytest.mark.parametrize("name", PARALLEL)


@cache
def expected(name):
    return tb.solve(*PARALLEL[name], tb.Sequential(), threads=1)


@NAMES
@pytest.mark.parametrize("threads", [1, 2, 3])
def test_threads(name, threads):
    assert_agree(tb.solve(*PARALLEL[name], threads=threads), expected(name), 1e-9)


@NAMES
@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks(name, ranks):
    first, *others = run_ranks(ranks, lambda comm: tb.solve(*PARALLEL[name], comm=comm, threads=8))
    assert type(first.method).__name__ == name
    assert_agree(first, expected(name), 1e-9)
    assert {(x.method, x.objective, x.grad) for x in others} == {
        (first.method, first.objective, first.grad)
    }


def test_ranks_with_different_threads_make_one_choice():
    def program(comm):
        return tb.solve(*PARALLEL["Relaxation"], comm=comm, threads=1 + 2 * comm.rank)

    first, second = run_ranks(2, program)
    assert first.method == second.method != tb.Sequential()
    assert_agree(second, expected("Relaxation"), 1e-9)


def test_a_method_on_one_rank_alone_is_refused():
    def program(comm):
        return tb.solve(*PARALLEL["Parareal"], tb.MGRIT() if comm.rank else None, comm=comm)

    with pytest.raises(ValueError, match="method differs between rank 0 and rank 1"):
        run_ranks(2, program)


def test_real_ranks(mpirun):
    script = """
        import tapebraid as tb
        from long_runs import assert_agree
        from test_fastest import PARALLEL

        for name, case in PARALLEL.items():
            result = tb.solve(*case, comm=tb.world(), threads=8)
            assert type(result.method).__name__ == name, result.notes
            assert_agree(result, tb.solve(*case, tb.Sequential()), 1e-9)
        print("agrees")
    """
    assert mpirun(2, script).stdout.count("agrees") == 2


@pytest.mark.parametrize(("threads", "error"), [(0, ValueError), (1.5, TypeError)])
def test_bad_threads(threads, error):
    with pytest.raises(error, match="threads"):
        tb.solve(*PARALLEL["Parareal"], threads=threads)
