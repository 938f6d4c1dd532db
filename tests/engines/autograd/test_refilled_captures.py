"""Under the user's own autograd.grad, an equation may read an array that is refilled afterwards."""

from functools import partial
from types import SimpleNamespace

import autograd
import numpy as np
import pytest

import tapebraid as tb

SHARED = np.zeros(2)
HOLDER = SimpleNamespace(tables={"k": SHARED})


class Model:
    def __init__(self, p):
        self.k, self.p = SHARED, p

    def residual(self, x):
        return x**3 - self.p * self.k


def by_closure(p, k=SHARED):
    return lambda x: x**3 - p * k


@pytest.mark.parametrize(
    "equation",
    [
        by_closure,
        lambda p: lambda x: x**3 - p * SHARED,
        lambda p: lambda x, k=SHARED: x**3 - p * k,
        lambda p: lambda x: x**3 - p * HOLDER.tables["k"],
        lambda p: partial(lambda k, x: x**3 - p * k, SHARED),
        lambda p: Model(p).residual,
    ],
)
def test_a_refilled_array(equation):
    def total(p):
        found = 0
        for k in (1.0, 8.0, 27.0):
            SHARED[:] = k
            found = found + tb.root(equation(p), np.ones(2))[0]
        return found

    assert autograd.grad(total)(1.0) == pytest.approx(6 / 3)
    assert autograd.grad(autograd.grad(total))(1.0) == pytest.approx(-6 * 2 / 9)
