"""Under a launcher, whose ranks have no terminal, long calls report their progress in lines."""

import re

import pytest

SCRIPT = """
    import contextlib, io
    import tapebraid as tb
    from tapebraid._driver import log
    from test_mpi_errors import problem

    comm = tb.world()

    def report(name, call, **options):
        with contextlib.redirect_stderr(io.StringIO()) as stream:
            call(problem(), -1.0, **{"comm": comm, **options})
        texts = comm.gather(stream.getvalue())
        if comm.rank == 0:
            print(name, *(text.replace("\\n", ";") for text in texts), sep="|")

    log._LINE_SECONDS = float("inf")
    report("short", tb.solve)
    log._LINE_SECONDS = 0.0
    report("long", tb.solve, method=tb.MGRIT(2))
    report("off", tb.solve, progress=False)
    report("apart", tb.solve, method=tb.MGRIT(2), comm=None)
    report("minimize", tb.minimize, bounds=(-2.0, 0.0))
"""


@pytest.fixture(scope="module")
def shown(mpirun):
    """What each rank wrote, with semicolons between the lines."""
    rows = [line.split("|") for line in mpirun(2, SCRIPT).stdout.splitlines()]
    return {name: texts for name, *texts in rows}


def test_rank_0_reports_a_long_solve(shown):
    first, second = shown["long"]
    assert re.fullmatch(r"(solve: \d+ passes in \d+ s, state=[^;]+;){2,}", first)
    assert not second


def test_a_short_solve_and_progress_false_are_quiet(shown):
    assert shown["short"] == shown["off"] == ["", ""]


def test_ranks_that_solve_apart_can_be_told_apart(shown):
    assert [text.partition(":")[0] for text in shown["apart"]] == ["solve", "solve on rank 1"]


def test_a_minimisation_reports_its_updates_and_not_its_solves(shown):
    assert re.fullmatch(r"(minimize: \d+ updates in \d+ s, J=[^;]+;)+", shown["minimize"][0])
