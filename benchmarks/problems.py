"""The models under measurement, at the parameters that both sides of a row use."""

from typing import Any

import numpy as np

import tapebraid as tb
from tapebraid import models
from tapebraid._vectors.tree import flatten

from . import examples, steppers
from .sample import Answer, answer

PARAMETERS: dict[str, Any] = {
    "wake": 2.0,
    "fisher": 3.0,
    "van_der_pol": 0.8,
    "decay": -1.0,
    "pinene": np.full(5, 5e-5),
}


def build(model: str, steps: int, backend: str | None = None) -> tuple[tb.Problem, Any]:
    """Return the problem and its parameters. Without `steps`, it is that of an example."""
    if model in steppers.ODES:
        return steppers.ode(model, steps)
    if model.startswith("field-"):
        return steppers.field(int(model.removeprefix("field-")), steps)
    if model in examples.SCRIPTS and not steps:
        return examples.posed(model)
    if model == "lorenz":
        return steppers.lorenz(steps)
    problem = getattr(models, model)(steps, *([backend] if backend else []))
    return problem, {"c": np.zeros(steps)} if model == "control" else PARAMETERS[model]


def answer_of(result: Any, gradient: bool = True) -> Answer:
    """What a solve found: J, and its gradient or else the last state."""
    if not gradient:
        return answer(objective=result.objective, final=result.final)
    grad = np.concatenate([np.ravel(x) for x in flatten(result.grad)[0]])
    return answer(objective=result.objective, grad=grad)
