"""The tape's interface: what it promises, and what it refuses."""

import autograd.numpy as anp
import numpy as np
import pytest
from tape_programs import BLOBS, Blob

import tapebraid as tb
from tapebraid._comm.threads import run_ranks
from tapebraid._numerics.batch import batch_size

AT = tb.TimePoint(0.0, 0.5)


@tb.step
def euler(u, p, at):
    return u / (1 - p * at.dt)


@tb.objective
def energy(u, p, at):
    return at.dt * anp.sum(u**2)


def two_ranks(comm):
    """Rank 1 takes rank 0's w, so J = w² with w = u (2 / (1 - p / 2) - 1)."""
    with tb.Tape(comm) as tape:
        p = tape.parameter(-1.0)
        u = tape.state(1.0)
        if comm.rank == 0:
            v = euler(u, p, tb.TimePoint(0.0, 0.5))
            w = 2 * v - u.clone()
            tape.send(w, dest=1)
        else:
            w = tape.recv(source=0)
        J = tape.allreduce(energy(w, p, tb.TimePoint(0.5, 0.5)))
    for _ in range(2):
        du, dp = tape.gradient(J, (u, p))
        assert (w.value, J.value, dp) == pytest.approx((1 / 3, 1 / 9, 8 / 27), rel=1e-14)
        assert du == pytest.approx([2 / 9, 0][comm.rank], rel=1e-14)
    assert tape.jvp([u, p], [1.0, 2.0], [J]) == pytest.approx([2 / 9 + 16 / 27], rel=1e-14)
    assert tape.vjp([J], [3.0], [p]) == pytest.approx([8 / 9], rel=1e-14)
    assert [action.kind for action in tape.actions] == [
        ["step", "sum", "clone", "sum", "send", "access", "allreduce"],
        ["recv", "access", "allreduce"],
    ][comm.rank]


def test_a_program_with_a_message():
    run_ranks(2, two_ranks)


def test_a_gradient_inside_the_block_and_recording_after_it():
    with tb.Tape() as tape:
        u = tape.state(3)
        J = energy(u, 0.0, AT)
        assert tape.gradient(J, u) == 3.0
        assert tape.gradient(J + u, u) == 4.0


def test_tapes_nest_without_meeting():
    with tb.Tape() as outer, tb.Tape() as inner:
        a, b = outer.state(1.0), inner.state(1.0)
        x, y = 2 * a, 5 * b
    assert (outer.gradient(x, a), inner.gradient(y, b)) == (2.0, 5.0)
    assert len(outer.actions) == len(inner.actions) == 1


def test_values_are_copied_in_and_out():
    given = np.ones(2)
    with tb.Tape() as tape:
        u = tape.state(given)
        given[:] = 7
        u.value[:] = 9
        J = energy(u, 0.0, AT)
    np.testing.assert_array_equal(tape.gradient(J, u), [1, 1])


def test_in_place_operators_act_on_aliases_and_derivatives_refer_to_the_first_value():
    with tb.Tape() as tape:
        u = alias = tape.state(1.0)
        copy = +u
        u += u
        u /= 0.25
    assert (alias.value, copy.value, tape.gradient(alias, u)) == (8.0, 1.0, 8.0)


def test_gradients_keep_structure_and_precision():
    with tb.Tape() as tape:
        p = tape.parameter({"used": np.ones(2, np.float32), "idle": (1, [2j])})
        J = tb.objective(lambda u, p, at: anp.sum(u * p["used"]))(np.arange(2.0), p, AT)
    grad = tape.gradient(J, p)
    assert grad["used"].dtype == np.float32
    assert (grad["used"].tolist(), grad["idle"]) == ([0, 1], (0.0, [0j]))


def test_the_derivatives_of_a_recorded_batch_know_that_it_is_one():
    seen = []
    double = tb.step(lambda u, p, at: seen.append(batch_size.get()) or 2 * u, vectorized=True)
    double.def_adjoint(lambda u, p, at, bar: (double.__wrapped__(bar, p, at), None))
    double.def_tangent(lambda u, p, at, du, dp: double.__wrapped__(du, p, at))
    with tb.Tape() as tape:
        u = tape.state(np.ones((2, 3)))
        v = double(u, 0.0, tb.TimePoint(np.arange(3.0), 1.0, np.arange(3)))
    np.testing.assert_array_equal(tape.vjp([v], [u.value], [u]), tape.jvp([u], [u.value], [v]))
    assert (seen, tape.actions[0].kind) == ([3, 3, 3], "step")


# Replicated values


def on_three_ranks(record):
    def program(comm):
        with tb.Tape(comm) as tape:
            return record(tape, tape.state(comm.rank + 1.0), tape.parameter(2.0), comm.rank)

    return run_ranks(3, program)


def test_equal_parameters_are_distinct():
    def record(tape, u, p, rank):
        q = tape.parameter(2.0)
        return tape.gradient(tape.allreduce(u + p) + 5 * q, (u, p, q))

    assert on_three_ranks(record) == [(1.0, 3.0, 5.0)] * 3


def test_a_replicated_output_counts_once_whichever_ranks_list_it():
    def record(tape, u, p, rank):
        J = tape.allreduce(u)
        return tape.vjp(*(([J], [1.0]) if rank else ([], [])), [u])

    assert on_three_ranks(record) == [(1.0,)] * 3


def test_a_replicated_input_is_one_value_whichever_ranks_list_it():
    def record(tape, u, p, rank):
        J, listed = tape.allreduce(p), [p] * (rank == 1)
        return tape.jvp(listed, [1.0] * len(listed), [J]), tape.gradient(J, listed)

    assert on_three_ranks(record) == [((3.0,), ()), ((3.0,), (3.0,)), ((3.0,), ())]


def test_a_value_stays_replicated_if_one_rank_has_computed_it_before():
    def record(tape, u, p, rank):
        if rank == 1:
            _ = 4 * p
        return tape.vjp([4 * p], [1.0], [p]), tape.gradient(4 * p, p)

    assert on_three_ranks(record) == [((4.0,), 4.0)] * 3


def test_the_gradient_by_a_replicated_intermediate_is_summed():
    def record(tape, u, p, rank):
        q = 4 * p
        return tape.gradient(tape.allreduce((rank + 1) * q), (q, p))

    assert on_three_ranks(record) == [(6.0, 24.0)] * 3


def unpaired(tape, u, p, rank):
    q = [4 * p for _ in range(1 + (rank == 0))][-1]
    tape.gradient(tape.allreduce(q), q)


def unequal(tape, u, p, rank):
    q = tape.parameter(float(rank))
    tape.gradient(tape.allreduce(q), q)
    pytest.fail("a gradient was returned")


def fails_on_one_rank(tape, u, p, rank):
    tape.allreduce(u / (rank - 1))


COLLECTIVE_MISUSE = {
    "needs a replicated objective": lambda tape, u, p, rank: tape.gradient(u + p, p),
    "the same on all ranks": lambda tape, u, p, rank: tape.gradient(rank * p, p),
    "different bars": lambda tape, u, p, rank: tape.vjp([p], [rank], [p]),
    "different tangents": lambda tape, u, p, rank: tape.jvp([p], [rank], [p]),
    "cannot be paired": unpaired,
    "tape.parameter differs": unequal,
    "division by zero": fails_on_one_rank,
    "Give every tape.send a tape.recv": lambda tape, u, p, rank: rank or tape.send(u, 1),
    "Give every tape.recv a tape.send": lambda tape, u, p, rank: rank or tape.recv(1),
    "from itself": lambda tape, u, p, rank: rank or tape.recv(0),
    "Make collective calls on all ranks": lambda tape, u, p, rank: rank or tape.allreduce(u),
    "shape of the value": lambda tape, u, p, rank: tape.allreduce(tape.state(np.ones(rank + 1))),
}


def refused_on_this_rank(message, comm):
    errors = (ValueError, ZeroDivisionError, tb.TapebraidError)
    with pytest.raises(errors, match=message), tb.Tape(comm) as tape:
        u, p = tape.state(comm.rank + 1.0), tape.parameter(2.0)
        COLLECTIVE_MISUSE[message](tape, u, p, comm.rank)


@pytest.mark.parametrize("message", COLLECTIVE_MISUSE)
def test_collective_misuse_is_refused_on_every_rank(message):
    run_ranks(3, lambda comm: refused_on_this_rank(message, comm))


def test_mpi_ranks_refuse_misuse_and_then_work(mpirun):
    script = """
        from mpi4py import MPI
        from test_tape import COLLECTIVE_MISUSE, refused_on_this_rank, two_ranks

        for message in COLLECTIVE_MISUSE:
            refused_on_this_rank(message, MPI.COMM_WORLD)
        two_ranks(MPI.COMM_WORLD)
        print("done")
    """
    assert mpirun(2, script, timeout=60).stdout.count("done") == 2


# Misuse on one rank

MISUSE = [
    (TypeError, "not by another recorded value", ["u * u", "u / u", "x * u"]),
    (TypeError, "plain number only, not by ndarray", ["u * np.ones(2)", "np.ones(2) * u"]),
    (
        TypeError,
        "cannot be passed to NumPy",
        [
            *("np.sin(u)", "np.asarray(u)", "np.sum(u)", "np.dot(u, u)", "np.stack([u, u])"),
            *("anp.sin(u)", "np.eye(2) @ u", "u**2", "2**x", "1 / x", "abs(u)", "float(x)"),
            *("int(x)", "complex(x)", "bool(x)", "x < 1", "1 <= x", "x == 0", "x != 0"),
        ],
    ),
    (TypeError, "cannot be indexed", ["u[0]", "[*u]"]),
    (TypeError, "Make the state complex", ["1j * u"]),
    (ValueError, "finite number", ["u * np.nan"]),
    (ValueError, "broadcast", ["u + x", "u + 1", "x - np.ones(2)"]),
    (ValueError, "two different tapes", ["u + alien", "alien - u", "euler(u, alien, AT)"]),
    (ValueError, "different tape", ["tape.gradient(x, alien)", "tape.send(alien, 0)"]),
    (
        ValueError,
        "tape that has closed",
        ["2 * old", "old + 1", "x + old", "old.clone()", "euler(old, 1, AT)", "closed.state(1)"],
    ),
    (ValueError, "records once", ["closed.__enter__()"]),
    (ValueError, "not recording yet", ["tb.Tape().state(1.0)"]),
    (ValueError, "needs a real number", ["tape.gradient(u, u)"]),
    (TypeError, "must be a recorded value", ["tape.gradient(x, [1.0])", "tape.allreduce(1.0)"]),
    (TypeError, "list or tuple", ["tape.vjp(x, [1.0], [u])"]),
    (ValueError, "one for each", ["tape.vjp([x], [], [u])", "tape.jvp([x], {0: 1.0}, [u])"]),
    (ValueError, "shaped like its value", ["tape.vjp([u], [1.0], [u])"]),
    (ValueError, "NaN", ["tape.state(np.nan)", "tape.jvp([x], [np.inf], [x])"]),
    (ValueError, "rank from 0 to 0", ["tape.send(u, 1)", "tape.recv(-1)"]),
    (TypeError, "Record it as a whole", ["euler(u, {'a': x}, AT)", "euler((u, u), x, AT)"]),
    (TypeError, "tb.TimePoint", ["euler(u, x, 0.5)"]),
    (TypeError, "only states may be opaque", ["euler(u, blob, AT)"]),
    (TypeError, "Pass space=", ["tape.send(blob, 0) or tape.recv(0)"]),
]


@pytest.mark.parametrize(
    ("error", "message", "code"),
    [pytest.param(e, m, code, id=code) for e, m, codes in MISUSE for code in codes],
)
def test_misuse_is_refused(error, message, code):
    with tb.Tape() as closed:
        old = closed.state(1.0)
    with pytest.raises(error, match=message), tb.Tape() as tape, tb.Tape() as other:
        names = {"tape": tape, "closed": closed, "old": old, "alien": other.state(np.ones(2))}
        names |= {"u": tape.state(np.ones(2)), "x": tape.state(1.0)}
        names["blob"] = tape.state(Blob(np.ones(2)), BLOBS)
        eval(code, globals() | names)


def test_a_gradient_by_a_sum_and_by_its_terms():
    square = tb.objective(lambda u, p, at: u**2)
    with tb.Tape() as tape:
        u, v = tape.state(1.0), tape.state(2.0)
        w = u + v
        total = square(w, tape.parameter(0.0), tb.TimePoint(0.0, 1.0))
    assert tape.gradient(total, (w, u, v)) == (6.0, 6.0, 6.0)


def test_one_value_as_state_and_as_parameters():
    step = tb.step(lambda u, p, at: u * p**2)
    with tb.Tape() as tape:
        p = tape.parameter(2.0)
        cube = step(p, p, tb.TimePoint(0.0, 1.0))
    assert tape.vjp([cube], [1.0], [p]) == (12.0,)
