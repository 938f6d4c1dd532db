"""NaN from a traced step, and the warnings of an eager trace, name the user's line."""

import warnings

import numpy as np
import pytest
from compiled_solves import line_of
from engines import solve

import tapebraid as tb


def terminal(u, p, at):
    return np.sum(u)


@pytest.mark.parametrize("engine", ["llvm", "numpy"])
def test_nan_is_named_where_it_arises(engine):
    def step(u, p, at):
        with np.errstate(divide="ignore"):
            capped = np.minimum(1 / (0 * u), 1)
        root = np.sqrt(u - at.t)
        return capped * p * root

    with pytest.raises(tb.NonFiniteError, match="invalid value") as caught:
        solve(engine, step, np.ones(2), np.arange(5), 0.5, terminal=terminal)
    assert line_of(step, "root = ") in str(caught.value)


def warning_helper():
    warnings.warn(RuntimeWarning("from the helper"), stacklevel=2)


def warning_step(u, p, at):
    warnings.warn("from the step", stacklevel=1)
    warning_helper()
    return p * u


@pytest.mark.parametrize("action", ["always", "default"])
def test_warnings_come_from_the_lines_of_a_plain_call(action):
    def places(run):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter(action)
            run()
        return [(x.filename, x.lineno, x.category, str(x.message)) for x in caught]

    expected = places(lambda: warning_step(1.0, 1.0, None))
    found = places(lambda: solve("autograd", warning_step, 1.0, range(9), 0.5, terminal=terminal))
    assert set(found) == set(expected)
    assert action == "always" or found == expected
