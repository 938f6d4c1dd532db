"""tb.minimize on several ranks, and its checkpoints, killed and resumed."""

import numpy as np
import pytest
from toys import best_steering, landscape, rosenbrock, steering

import tapebraid as tb
from tapebraid._comm.threads import run_ranks

pytestmark = pytest.mark.slow

both = pytest.mark.parametrize("optimizer", ["L-BFGS-B", "one-shot"])
START = np.array([-1.2, 1.0])


def test_pinene_on_two_ranks(mpirun):
    run = mpirun(
        2,
        """
        import numpy as np, tapebraid as tb
        from tapebraid import models

        comm = tb.world()
        best = tb.minimize(models.pinene(), np.full(5, 5e-5), bounds=(0, None), comm=comm)
        assert best.converged
        assert len(set(comm.allgather((best.p.tobytes(), best.history, best.cycles)))) == 1
        if comm.rank == 0:
            print(best.objective)
        """,
        timeout=240,
    )
    assert float(run.stdout) == pytest.approx(19.87217, abs=1e-5)


@both
def test_a_blow_up_on_one_rank_turns_all_back(optimizer):
    c, least = best_steering(12)
    blown = []

    def fragile(p, at):
        if np.any((at.t > 0.6) & (abs(p["c"] - c[at.index]) > 0.1)):
            blown.append(True)
            raise FloatingPointError

    def program(comm):
        problem, options = steering(12, fragile), {"method": tb.MGRIT(2, 2)}
        return tb.minimize(problem, {"c": c + 0.01}, optimizer, comm=comm, solve_options=options)

    first, second = run_ranks(2, program)
    assert blown
    assert first.converged
    assert first.history == second.history
    assert first.objective == pytest.approx(least, rel=1e-9)


def test_errors_reach_every_rank_and_leave_the_communicator_usable(mpirun):
    mpirun(
        3,
        """
        import numpy as np, pytest, tapebraid as tb
        from toys import steering

        comm, p0 = tb.world(), {"c": np.zeros(12)}

        def faulty(p, at):
            if comm.rank == 2 and np.any(abs(p["c"]) > 0.1):
                raise KeyError("in a trial")

        def postprocess(total, p):
            if comm.rank == 1 and p["c"].max() > 0.1:
                raise KeyError("between solves")
            return total

        late = steering(12)
        late.postprocess = (postprocess, lambda total, p, bar: (bar, None))
        for optimizer in ("L-BFGS-B", "one-shot"):
            with pytest.raises(KeyError, match="in a trial"):
                tb.minimize(steering(12, faulty), p0, optimizer, comm=comm)
            with pytest.raises(KeyError, match="between solves"):
                tb.minimize(late, p0, optimizer, comm=comm)
        with pytest.raises(ValueError, match="bounds differs"):
            tb.minimize(steering(12), p0, bounds=(None, comm.rank), comm=comm)
        with pytest.raises(ValueError, match="gtol"):
            tb.minimize(steering(12), p0, gtol=1 - comm.rank, comm=comm)
        assert tb.minimize(steering(12), p0, gtol=0.5, comm=comm).converged
        """,
    )


KILLED = """
    import os, signal
    import numpy as np, tapebraid as tb
    from numpy.lib import format as npy
    from toys import steering

    comm, path, when = tb.world(), os.environ["CHECKPOINT"], os.environ["WHEN"]
    write_array = npy.write_array

    def is_time():
        return os.path.exists(path) and tb.load(path).objective < 0.1

    def in_a_step(p, at):
        if when == "step" and comm.rank == 1 and at.level == 1 and is_time():
            os.kill(os.getpid(), signal.SIGKILL)

    def in_a_write(file, array, **options):
        write_array(file, array, **options)
        if when == "write" and array.size > 32 and is_time():
            os.kill(os.getpid(), signal.SIGKILL)

    npy.write_array = in_a_write
    best = tb.minimize(
        steering(32, in_a_step), {"c": np.zeros(32)}, os.environ["OPTIMIZER"], checkpoint=path,
        comm=comm, solve_options={"method": tb.MGRIT(2)},
    )
    if comm.rank == 0:
        print(best.converged, best.history[0], best.objective, *best.p["c"])
"""


@pytest.mark.parametrize(("optimizer", "when"), [("L-BFGS-B", "write"), ("one-shot", "step")])
def test_killed_on_three_ranks_and_resumed_on_two(mpirun, tmp_path, optimizer, when):
    path = tmp_path / "run.npz"
    env = {"CHECKPOINT": str(path), "OPTIMIZER": optimizer}
    killed = mpirun(3, KILLED, check=False, env=env | {"WHEN": when})
    assert killed.returncode
    assert "Killed" in killed.stdout + killed.stderr
    if when == "write":
        assert len(list(tmp_path.iterdir())) == 2  # the file, and the half-written next one
    c, least = best_steering(32)
    reached = tb.load(path).objective
    assert 1.001 * least < reached < 0.1

    converged, *figures = mpirun(2, KILLED, env=env | {"WHEN": "never"}).stdout.split()
    first, last, *controls = map(float, figures)
    assert converged == "True"
    assert first == pytest.approx(reached, rel=1e-3)
    assert last == pytest.approx(least, rel=1e-9)
    np.testing.assert_allclose(controls, c, atol=1e-3)
    assert list(tmp_path.iterdir()) == [path]


@both
def test_gtol_keeps_its_meaning_after_a_resume(optimizer, tmp_path):
    path = tmp_path / "run.npz"
    part = tb.minimize(rosenbrock(), START, optimizer, max_iter=10, checkpoint=path)
    np.testing.assert_array_equal(tb.load(path).p, part.p)
    rest = tb.minimize(rosenbrock(), START, optimizer, checkpoint=str(path))
    assert (part.converged, rest.converged) == (False, True)
    assert rest.history[0] == part.objective
    again = tb.minimize(rosenbrock(), START, optimizer, checkpoint=path)
    assert (again.converged, again.iterations) == (True, 0)


@both
def test_the_first_gradient_of_another_objective_is_not_trusted(optimizer, tmp_path):
    path = tmp_path / "run.npz"
    tb.minimize(rosenbrock(height=1e9), START, optimizer, max_iter=2, checkpoint=path)
    best = tb.minimize(rosenbrock(), START, optimizer, checkpoint=path)
    assert best.converged
    np.testing.assert_allclose(best.p, 1, atol=2e-3)


def test_a_saved_result_is_a_checkpoint(tmp_path):
    saved = tb.solve(rosenbrock(), np.array([0.9, 0.8]))
    saved.save(tmp_path / "run.npz")
    best = tb.minimize(rosenbrock(), START, checkpoint=tmp_path / "run.npz")
    assert best.converged
    assert best.history[0] == saved.objective


def test_one_shot_saves_the_postprocessed_objective(tmp_path):
    problem = landscape(lambda p: p, lambda p: 1.0)
    problem.postprocess = lambda total, p: (total - 3) ** 2 + 7
    tb.minimize(problem, 1.0, "one-shot", checkpoint=tmp_path / "run.npz")
    assert tb.load(tmp_path / "run.npz").objective == pytest.approx(7)


@pytest.mark.parametrize("fault", ["truncated", "other times", "other p"])
def test_a_file_that_does_not_serve_is_refused_and_kept(fault, tmp_path):
    path = tmp_path / "run.npz"
    tb.minimize(steering(4), {"c": np.zeros(4)}, max_iter=1, checkpoint=path)
    if fault == "truncated":
        path.write_bytes(path.read_bytes()[:500])
    before = path.read_bytes()
    steps = 5 if fault == "other times" else 4
    p0 = {"c": np.zeros(steps)} | ({"gain": 1.0} if fault == "other p" else {})
    with pytest.raises(ValueError, match=r"run\.npz"):
        tb.minimize(steering(steps), p0, checkpoint=path)
    assert path.read_bytes() == before
