"""Holds expressions in a few arrays to their plain values and finite differences, as one step."""

import numpy as np
from engines import check_step


def lines(text):
    return [line.strip() for line in text.strip().splitlines()]


def function_of(expressions, names):
    """A function of a (6, 7), b (7,), k (3, 4) and the number s, with the globals `names`."""
    return eval(f"lambda a, b, k, s: [{', '.join(expressions)}]", names)


def arguments(kind=float):
    """Values for a, b, k and s, whose parts lie in (0.2, 0.8)."""
    rng = np.random.default_rng(1)
    parts = [rng.uniform(0.2, 0.8, (2, *shape)) for shape in [(6, 7), (7,), (3, 4), ()]]
    return [x + 1j * y if kind is complex else x for x, y in parts]


def check_expressions(engine, expressions, names, kind=float, chains=1, **options):
    function = function_of(expressions, names)
    a, b, k, s = arguments(kind)

    def step(u, p, at):
        return u[0], u[1], function(u[0], u[1], p[0], p[1] * u[1][0] * 2)

    state = a, b, [np.array(x) for x in function(a, b, k, s)]
    check_step(engine, step, state, (k, s), chains=chains, **options)
