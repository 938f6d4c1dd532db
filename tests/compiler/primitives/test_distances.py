"""The distance of a point from itself is zero whatever the state, and has the derivative zero."""

import numpy as np
import pytest
from compiled_solves import assert_compiled
from engines import ENGINES, check_step
from scipy.spatial import distance

import tapebraid as tb

POINTS = np.random.default_rng(0).uniform(size=(5, 2))


def by_components(u):
    gap = u[:, None] - u
    return np.sqrt(gap[..., 0] ** 2 + gap[..., 1] ** 2)


def nearest_image(u):
    gap = u[:, None, :] - u[None, :, :]
    gap -= 0.9 * np.round(gap / 0.9)
    return np.einsum("ijk,ijk->ij", gap, gap) ** 0.5


def by_outer(u):
    x, y = np.sin(u.T)
    return np.sqrt(np.subtract.outer(x, x) ** 4 + np.square(y - y[:, None]))


DISTANCES = {
    "components": by_components,
    "periodic": nearest_image,
    "outer": by_outer,
    "loops": lambda u: np.array([[np.sqrt(np.sum((a - b) ** 2)) for a in u] for b in u]),
    "norm": lambda u: np.linalg.norm(u[:, None] - u, axis=-1),
    "hypot": lambda u: np.hypot(*(u[:, None] - u).T),
    "cdist": lambda u: distance.cdist(u, u) + distance.cdist(u, POINTS + 1, "cityblock"),
    "pdist": lambda u: distance.squareform(distance.pdist(u)),
    "condensed": lambda u: distance.squareform(
        distance.squareform(by_components(u)) + distance.pdist(u, metric="sqeuclidean")
    ),
}


def crowded(distances):
    def step(u, p, at):
        return u - at.dt * p * u / np.exp(-distances(u)).sum(axis=1)[:, None]

    return step


@pytest.mark.parametrize("form", DISTANCES)
@pytest.mark.parametrize("name", ["numpy", "autograd"])
def test_the_diagonal_has_no_derivative(name, form):
    check_step(name, crowded(DISTANCES[form]), POINTS, 0.7)


@pytest.mark.parametrize("count", [5, 150])
def test_it_is_compiled(count):
    points = np.random.default_rng(1).uniform(size=(count, 2))
    assert_compiled(crowded(by_components), u0=points, t=np.linspace(0, 1, 4))


@pytest.mark.parametrize("name", ENGINES[1:])
def test_two_points_that_happen_to_meet_are_still_an_error(name):
    step = tb.step(compile=name != "autograd")(crowded(lambda u: by_components(u * [1, 2]) ** 2))
    points = np.concatenate([POINTS, POINTS[:1]])
    problem = tb.Problem(step, points, [0, 1, 2], terminal=lambda u, p, at: u[0, 0])
    with pytest.raises(tb.NonFiniteError):
        tb.solve(problem, 0.7, tb.Sequential())
