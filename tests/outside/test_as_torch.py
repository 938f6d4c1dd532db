"""tb.as_torch, against differences of plain solves."""

import re
from collections import Counter
from pathlib import Path

import framework_cases as cases
import numpy as np
import pytest
from launches import example

import tapebraid as tb
from tapebraid._vectors.tree import flatten

pytestmark = pytest.mark.slow

torch = pytest.importorskip("torch", reason="needs PyTorch: run `make test-outside`")


def tensors(p):
    leaves, structure = flatten(p)
    return [torch.tensor(x, requires_grad=True) for x in leaves], structure


@pytest.mark.parametrize("name", cases.CASES)
def test_both_outputs_are_differentiable(name):
    make, p = cases.CASES[name]
    problem, (leaves, structure) = make(), tensors(p)
    solution = tb.as_torch(problem, method=tb.MGRIT(), rtol=1e-12)
    assert torch.autograd.gradcheck(
        lambda *leaves: tuple(flatten(solution(structure.build(leaves)))[0]), leaves
    )

    value = cases.loss(solution(structure.build(leaves)))
    value.backward()
    direction = cases.direction_for(p)
    assert value.item() == pytest.approx(cases.loss(cases.plain_outputs(problem, p)), rel=1e-11)
    found = sum(np.vdot(x.grad.numpy(), d).real for x, d in zip(leaves, direction, strict=True))
    assert found == pytest.approx(cases.slope(problem, p, direction), rel=1e-8)


@pytest.mark.parametrize("state", [np.float32, np.float64])
def test_single_precision_in_gives_single_precision_out(state):
    p = torch.tensor(0.6, requires_grad=True)
    value, final = tb.as_torch(cases.no_objective(state))(p)
    cases.loss((value, final)).backward()
    assert [x.dtype for x in (value, final, p.grad)] == [torch.float32] * 3
    assert p.grad.item() == pytest.approx(cases.slope(cases.no_objective(), 0.6, [1.0]), rel=1e-5)


def test_constants_may_stand_beside_tensors():
    problem, rate = cases.generated(tb.step), torch.tensor([0.7, 1.3], requires_grad=True)
    value, _ = tb.as_torch(problem)({**cases.P, "start": (0.4, 1.1), "rate": rate})
    value.backward()
    assert value.dtype == torch.float32
    np.testing.assert_allclose(rate.grad, tb.solve(problem, cases.P).grad["rate"], rtol=1e-5)


def test_settings_and_counts_pass_through():
    factor, solution = torch.tensor(1.5, requires_grad=True), tb.as_torch(cases.with_settings())
    value, final = solution({"factor": factor, "count": 2, "kind": "grow", "on": True})
    (value + final["x"][0]).backward()
    assert final["name"] == "wave"
    assert factor.grad.item() == pytest.approx(3 * 8 * 1.5**7)


def test_a_module_in_p_is_refused():
    with pytest.raises(TypeError, match="named_parameters"):
        tb.as_torch(cases.no_objective())({"net": torch.nn.Linear(2, 2)})


def test_two_calls_before_one_backward_keep_their_own_p():
    problem, p = cases.no_objective(), torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    solution = tb.as_torch(problem, method=tb.Parareal(4), rtol=1e-11)
    (cases.loss(solution(p)) + cases.loss(solution(2 * p))).backward()
    expected = cases.slope(problem, 0.3, [1.0]) + cases.slope(problem, 0.6, [2.0])
    assert p.grad.item() == pytest.approx(expected, rel=1e-8)


def test_a_batch_of_data_that_is_replaced_before_backward_is_refused():
    data, p = np.ones(()), torch.tensor(0.5, requires_grad=True)
    problem = tb.Problem(lambda u, p, at: p * u, 1.0, [0, 1], lambda u, p, at: (u - data) ** 2)
    solution = tb.as_torch(problem)
    first, _ = solution(p)
    data[...] = 2
    with pytest.raises(tb.AdjointError, match="have changed since"):
        (first + solution(p)[0]).backward()


def test_a_gradient_steps_once_each_way():
    calls, p = Counter(), torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    problem = cases.counted_decay(500, calls, postprocess=lambda total, p: p * total**2)
    solution = tb.as_torch(problem, method=tb.Sequential())
    for _ in "with the first checks", "without":
        calls.clear()
        cases.loss(solution(p)).backward()
    assert 500 <= calls["step"] <= 510 and calls["adjoint"] == 500


def test_no_tape_is_kept_without_a_gradient(monkeypatch):
    monkeypatch.setattr("tapebraid._frameworks.solver.KeptSolve", None)
    solution = tb.as_torch(cases.no_objective())
    solution(torch.tensor(0.5))
    with torch.no_grad():
        solution(torch.tensor(0.5, requires_grad=True))


def test_the_functional_interface_works():
    problem = cases.no_objective()
    solution = tb.as_torch(problem)
    grad = torch.func.grad(lambda p: cases.loss(solution(p)))(
        torch.tensor(0.6, dtype=torch.float64)
    )
    assert grad.item() == pytest.approx(cases.slope(problem, 0.6, [1.0]), rel=1e-8)


def test_a_second_derivative_is_refused():
    solution = tb.as_torch(cases.no_objective())
    with pytest.raises(tb.AdjointError, match="first derivatives only"):
        torch.autograd.functional.hessian(lambda p: solution(p)[1].sum(), torch.tensor(0.6))


def test_errors_reach_the_caller():
    def broken(*arguments):
        raise KeyError("no such mesh")

    p = torch.tensor(1.0, requires_grad=True)
    with pytest.raises(KeyError, match="no such mesh"):
        tb.as_torch(tb.Problem(broken, 1.0, cases.T))(p)
    step = tb.step(lambda u, p, at: p * u)
    step.def_adjoint(broken)
    _, final = tb.as_torch(tb.Problem(step, 1.0, cases.T))(p)
    with pytest.raises(KeyError, match="no such mesh"):
        final.backward()


def test_a_network_inside_a_step_learns():
    neural = example("neural_step")
    losses = list(neural.train_with_torch(neural.first_weights(), 25))
    assert losses[-1] < losses[0] / 10


def test_the_manual_runs():
    page = (Path(__file__).parents[2] / "docs/frameworks.md").read_text(encoding="utf-8")
    first = re.search(r"```python\n(.*?)```", page, re.DOTALL)[1]
    names = {}
    exec(first + re.search(r"```python3\n(.*?)```", page, re.DOTALL)[1], names)
    powers = 1.01 ** -np.arange(1, 101)  # the states, in closed form
    slopes = -0.01 / 1.01 * np.arange(1, 101) * powers
    exact = 0.02 * powers @ slopes + 2 * (powers[-1] - 0.1) * slopes[-1]
    assert names["rate"].grad.item() == pytest.approx(exact, rel=1e-5)
