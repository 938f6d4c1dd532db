"""One trace serves all levels, but only if the step cannot tell them apart."""

import copy
import gc

import numpy as np
import pytest

import tapebraid as tb
from tapebraid._engines.compiled import tracer

READERS = {
    "attribute": lambda at: at.level,
    "item": lambda at: at[3],
    "slice": lambda at: at[-1:][0],
    "unpacking": lambda at: (lambda t, dt, index, level: level)(*at),
    "dict": lambda at: at._asdict()["level"],
    "copy": lambda at: copy.copy(at).level,
    "replaced": lambda at: at._replace(t=0.0).level,
}


def solve(read, compile):
    @tb.step(compile=compile)
    def step(u, p, at):
        return u / (1 + (1.0, 1.3, 1.6)[read(at)] * p * at.dt)

    problem = tb.Problem(step, 1.0, np.linspace(0, 1, 65), lambda u, p, at: at.dt * u**2)
    return tb.solve(problem, 2.0, tb.MGRIT(levels=3))


@pytest.mark.parametrize("read", READERS.values(), ids=READERS)
def test_a_step_sees_its_level_however_it_asks(read):
    expected = solve(READERS["attribute"], False).history.state
    assert solve(read, True).history.state[:4] == pytest.approx(expected[:4], rel=1e-6)
    assert solve(lambda at: 0, True).history.state[0] != pytest.approx(expected[0], rel=0.1)


@pytest.mark.parametrize(("read", "count"), [(lambda at: 0, 1), (READERS["item"], 3)])
def test_the_step_is_traced_no_more_often_than_it_must_be(read, count, monkeypatch):
    names, trace = [], tracer.trace

    def counted(signature, dt):
        names.append(signature.rules.name)
        return trace(signature, dt)

    monkeypatch.setattr(tracer, "trace", counted)
    solve(read, True)
    assert sum("step" in name for name in names) == count


def test_no_reversed_chain_waits_for_the_garbage_collector():
    def chains():
        return sum(type(x).__name__ == "TracedChains" for x in gc.get_objects())

    solve(lambda at: 0, True)
    gc.collect()
    before = chains()
    gc.disable()
    try:
        solve(lambda at: 0, True)
        assert chains() - before <= 2  # those from which the result recomputes its states
    finally:
        gc.enable()
