"""An operation with several results declares their types, and can have derivative rules."""

from dataclasses import dataclass

import numpy as np
import pytest
from engines import ENGINES, check_step

from tapebraid._compiler.array.bind import bind_results
from tapebraid._compiler.array.dispatch import FUNCTIONS
from tapebraid._compiler.array.traced import node_of, traced
from tapebraid._compiler.ir.control_flow import Loop
from tapebraid._compiler.ir.core import CONSTANT, MultiResultOp, constant, placeholder
from tapebraid._compiler.ir.graph import extract_program
from tapebraid._compiler.ir.recording import Recording
from tapebraid._compiler.ir.types import ArrayType
from tapebraid._compiler.primitives.loops import loop
from tapebraid._engines.compiled import BACKEND as backend

NUMBER = ArrayType((), np.dtype(float))
U, P = np.array([0.3, 0.9, 0.5]), np.array([1.0, 2.0, 0.5])


@dataclass(frozen=True)
class WeightedMean(MultiResultOp):
    """The mean of a vector with the weights w, and the sum of those weights."""

    def result_types(self):
        return NUMBER, NUMBER

    def evaluate(self, a, w):
        return (a * w).sum(0) / w.sum(0), w.sum(0)

    def jvp(self, dots, ans, a, w):
        (da, dw), (mean, total) = (0 * a if dot is None else dot for dot in dots), ans
        return np.sum(da * w + (a - mean) * dw) / total, None if dots[1] is None else np.sum(dw)

    def vjp(self, wanted, bar, ans, a, w):
        (mean_bar, total_bar), (mean, total) = (0 if x is None else x for x in bar), ans
        return mean_bar * w / total, mean_bar * (a - mean) / total + total_bar


@pytest.fixture(autouse=True)
def average_is_one_operation(monkeypatch):
    def average(a, weights, returned):
        return tuple(bind_results(WeightedMean(), [a, weights]))

    monkeypatch.setitem(FUNCTIONS, np.average, average)


def both(u, p, at):
    mean, total = np.average(np.sin(u), weights=p * u, returned=True)
    return u * mean + np.cos(total) * mean


def first(u, p, at):
    return u * np.average(u, weights=p, returned=True)[0]


def second(u, p, at):
    return u * np.average(u, weights=p * u, returned=True)[1]


def of_parameters_alone(u, p, at):
    mean, total = np.average(p, weights=p * p, returned=True)
    return u * mean + total


@pytest.mark.parametrize("name", ENGINES)
@pytest.mark.parametrize("step", [both, first, second, of_parameters_alone])
def test_derivatives_pass_through_each_result(name, step):
    check_step(name, step, U, P, chains=3)


def test_a_result_that_is_not_used_has_no_cotangent(monkeypatch):
    seen, rule = [], WeightedMean.vjp
    monkeypatch.setattr(WeightedMean, "vjp", lambda *args: seen.append(args[2]) or rule(*args))
    backend.vjp(lambda w: np.average(U, weights=w, returned=True)[1], (P,), (), 2.0)
    assert seen == [(None, 2.0)]


def test_the_types_of_the_results_are_printed():
    with Recording(symbolic=True):
        a = placeholder((3,), float)
        results = bind_results(WeightedMean(), [traced(a), traced(a)])
        program, _ = extract_program([a], [node_of(results[1])])
    assert [line.strip() for line in str(program).splitlines()] == [
        "(v0: float64[3]):",
        "v1: (float64, float64) = weightedmean(v0, v0)",
        "v2: float64 = item 1(v1)",
        "return v2",
    ]


def test_a_loop_declares_its_body_and_is_folded_on_constants():
    with Recording(symbolic=True):
        x = placeholder((), float)
        _, doubled = loop(lambda state: (state[1] < 4, 2 * state[1]), (True, traced(x)))
        program, _ = extract_program([x], [node_of(doubled)], since=0)
        [folded] = program.replay([constant(1.5)])
    [op] = [line.op for line in program.body if line.op.subprograms]
    assert isinstance(op, Loop) and op.subprograms == (op.body,)
    assert set(program.all_instructions()) == {*program.body, *op.body.body}
    assert folded.op is CONSTANT and folded.value == 12
