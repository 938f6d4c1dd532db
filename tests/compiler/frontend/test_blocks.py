"""Loops and branches of the user's, held to NumPy, to differences and to the adjoint identity."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import pytest
from blocks import by_blocks, loops_in
from engines import check_step

import tapebraid as tb

CASES = {}
LINE = 0.5 + np.cos(np.arange(1.0, 41)) ** 2
GRID = 0.5 + np.cos(np.arange(132.0)).reshape(11, 12) ** 2
FEW = np.array([0.3, -0.8, 1.4, 0.55, -0.2, 0.9])


def case(u, loops):
    """Registers a step, with the state to try it at and the number of loops that it must leave."""

    def register(step):
        CASES[step.__name__] = step, u, loops
        return step

    return register


# Counts that depend on the values


@case(FEW, 1)
def newton_on_an_array(u, p, at):
    x = u
    while np.max(np.abs(r := x + p * x**3 - u)) > 1e-3:
        x = x - r / (1 + 3 * p * x**2)
    return x


@case(1.3, 1)
def newton_with_a_break(u, p, at):
    x = u
    for _ in range(50):
        change = (x + p * math.sin(x) - u) / (1 + p * math.cos(x))
        x -= change
        if abs(change) < 1e-2:
            break
    else:
        raise RuntimeError("no convergence")
    return x


def _square_root(a):
    x = a
    while True:
        new = (x + a / x) / 2
        if abs(new - x) < 0.05:
            return new
        x = new


@case(LINE, 2)
def a_while_for_each_entry(u, p, at):
    for i in range(len(u)):
        u[i] = _square_root(u[i] + p * i)
    return u


@case(FEW, 1)
def substeps_counted_by_the_state(u, p, at):
    count = int(40 * abs(u[2]) * at.t) + 1
    for k in range(count):
        u = u - p * np.sin(u + k) / count
    return u


@case(FEW, 1)
def substeps_up_to_a_time(u, p, at):
    t, steps = 0, 0
    while t < at.t and steps < 100:
        h = min(0.03 / (1 + u[0] ** 2), at.t - t)
        u += h * p * np.cos(u[::-1])
        t += h
        steps += 1
    return u


@case(FEW, 1)
def a_loop_that_may_not_run(u, p, at):
    while u[0] * at.t > 0.15:
        u *= p
    return u


@case(GRID, 1)
def jacobi_until_it_settles(u, p, at):
    source, change = p * u, 1
    while change > 1e-2:
        old = u.copy()
        u[1:-1, 1:-1] = (old[2:, 1:-1] + old[:-2, 1:-1] + old[1:-1, 2:] + old[1:-1, :-2]) / 5
        u[1:-1, 1:-1] += source[1:-1, 1:-1] / 10
        u[:, -1], u[0] = u[:, -2], 0
        change = np.sum(abs(u - old)) / np.sum(abs(old))
    return u


@case(LINE, 1)
def two_buffers_that_swap(u, p, at):
    new = np.zeros_like(u)
    for _ in range(21):
        new[1:-1] = u[1:-1] + 0.3 * p * np.diff(u, 2) * u[1:-1]
        u, new = new, u
    return u


@case(FEW, 1)
def a_first_iteration_of_its_own(u, p, at):
    before = None
    while before is None or abs(u - before).max() > 1e-2:
        before, u = u, p * np.cos(u)
    return u


@case(FEW, 1)
def counted_without_an_end(u, p, at):
    for n in itertools.count(1):
        u = p * np.cos(u) + 1 / n
        if n * at.t > 4:
            break
    return u * n


@case(FEW, 6)
def a_loop_that_would_not_end_on_the_other_side(u, p, at):
    x = at.t - 0.35
    if x > 0:
        while x < 2:
            x, u = 2 * x, np.sin(p * u)
    return u + (x if u[0] > 9 else np.sum(u)) if at.t < 0.6 else _square_root(2 + p) * u


@case(FEW + 1j * FEW[::-1], 1)
def complex_values(u, p, at):
    while abs(u).max() > 0.3:
        u = p * u * np.exp(1j * abs(u))
    return u


@case(FEW, None)
def solves_inside_a_loop(u, p, at):
    for _ in range(9):
        u = tb.root(lambda x, u=u: x + 0.1 * p * x**3 - u, u)
        u = np.linalg.solve(np.eye(6) + 0.01 * np.outer(u, u), u)
    return u


@case(LINE[:32], 1)
def transforms_inside_a_loop(u, p, at):
    for _ in range(9):
        u = np.fft.irfft(np.fft.rfft(np.tanh(u)) * p ** np.arange(17))
    return u


# Loops over entries


@case(GRID, 2)
def gauss_seidel(u, p, at):
    f = u**2
    for i in range(1, 10):
        for j in range(1, 11):
            around = u[i - 1, j] + u[i + 1, j] + u[i, j - 1] + u[i][j + 1]
            u[i, j] += p * ((around - f[i, j]) / 4 - u[i, j])
    return u


@case(GRID, 3)
def nonlinear_sweeps_until_they_settle(u, p, at):
    while True:
        largest = 0.0
        for i in range(1, 10):
            row = u[i]
            for j in range(1, 11):
                new = np.tanh(p * (u[i - 1, j] + row[j - 1]) / 2 + u[i + 1, j] * row[j + 1] / 4)
                largest = max(largest, abs(new - row[j]))
                row[j] = new
            row[0] = row[1]
        if largest < 0.05:
            return u


@case(LINE, 2)
def thomas(u, p, at):
    n, diagonal = len(u), 2 + p * u
    c, d, x = np.zeros(n), np.zeros(n), np.empty(n)
    c[0], d[0] = -1 / diagonal[0], u[0] / diagonal[0]
    for i in range(1, n):
        pivot = diagonal[i] + c[i - 1]
        c[i] = -1 / pivot
        d[i] = (u[i] + d[i - 1]) / pivot
    x[-1] = d[-1]
    for i in range(n - 2, -1, -1):
        x[i] = d[i] - c[i] * x[i + 1]
    return x


@case(GRID, 1)
def columns_in_turn(u, p, at):
    for j in reversed(range(11)):
        u.T[j, 1:-1] = u[1:-1, j] * np.sin(p * u[:-2, j + 1])
    return u


@case(GRID[:, :3], 2)
def pairs_of_bodies(u, p, at):
    force = np.zeros_like(u)
    for i in range(len(u)):
        for j in range(i + 1, len(u)):
            gap = u[j] - u[i]
            pull = p * gap / (0.1 + gap @ gap)
            force[i] += pull
            force[j] -= pull
    return u + at.dt * force


@case(GRID, 4)
def loops_inside_a_branch_inside_a_loop(u, p, at):
    for i in range(1, 11):
        if u[i, 0] > 1:
            for j in range(1, 12):
                u[i, j] *= np.cos(p * u[i - 1, j - 1] * u[i, j - 1])
        else:
            u[i, 3] = p * u[i - 1, 4]
    return u


@case(LINE, 1)
def updates_on_both_sides(u, p, at):
    v = u.copy()
    for i in range(1, 39):
        if u[i - 1] > 1:
            u[i] = p * v[i - 1]
            v[i] = u[i] * u[i + 1]
            u[0] += v[i]
        elif v[i - 1] > 0.7:
            v[i] = p * u[i - 1]
            u[i] = v[i] + v[0]
    return u + v


@case(LINE, 1)
def a_window_that_moves(u, p, at):
    for i in range(1, 38):
        backwards = u[i + 1 : i - 1 : -1] if i > 1 else u[:2]
        u[i : i + 2] += p * np.sin(backwards) * u[i - 1 : i + 2].sum() / 20
    return u


@case(LINE, 1)
def short_ranges_that_move(u, p, at):
    for i in range(1, 38):
        for j in range(i + 1, i + 3):
            u[i] += p * np.sin(u[j]) / 9
        u[i] = sum(n * u[j] for n, j in enumerate(range(i - 1, i + 2))) / 3
    return u


@case(LINE, 1)
def particles_deposited_on_cells(u, p, at):
    cells = np.zeros(8)
    for x in u:
        cells[int(4 * x)] += p * x
    return u * cells[(4 * u).astype(int)]


# Loops that become operations on arrays


@case(GRID, 0)
def a_stencil(u, p, at):
    new = u.copy()
    for i in range(1, 10):
        for j in range(12):
            across = u[i, (j + 1) % 12] * math.exp(u[i, j - 1])
            new[i, j] += p * (u[i + 1, j] * u[i - 1, j] - across)
    return new


@case(LINE, 0)
def an_if_for_each_cell(u, p, at):
    flux = np.empty(40)
    for i, x in enumerate(u):
        if x > 1.2:
            flux[i] = p * x**2
        elif not x > 0.7:
            flux[i] = math.sqrt(0.7 - x)
        else:
            flux[i] = 0
    return u - flux


@case(LINE, 0)
def a_shift_in_place_that_reads_ahead(u, p, at):
    for i in range(39):
        u[i] = p * u[i + 1] * u[i]
    return u


@case(LINE, 1)
def a_shift_in_place_that_reads_behind(u, p, at):
    for i in range(1, 40):
        u[i] = p * u[i - 1] * u[i]
    return u


@case(FEW, 0)
def doses(u, p, at):
    for time, amount in [(0.01 * n, 1 + n % 3) for n in range(100)]:
        if at.t <= time < at.t_next:
            u = u + amount * p
    return u


@case(GRID, 0)
def sums_over_two_axes(u, p, at):
    total, rows = 0, np.zeros(11)
    for i in range(11):
        own = p
        for j in range(12):
            if u[i, j] < 0.6:
                continue
            total -= u[i, j] ** 3
            own += u[i, j]
        rows[i] = own
    return u * rows[:, None] + (total if total < 0 else 0)


@case(GRID, 0)
def other_ways_to_count(u, p, at):
    new = np.zeros_like(u)
    for i, j in np.ndindex(u.shape):
        new[i, j] = u[i, j] * j
    for i, j in itertools.product(range(1, 11), range(0, 12, 2)):
        new[i, j] += p * u[i - 1, j]
    for row, source, weight in zip(new, u, np.arange(11.0), strict=True):
        row += weight * np.sin(source) / source.sum()
    return new + weight


# Branches


@case(FEW, 0)
def a_running_maximum(u, p, at):
    best = -1e9
    for i in range(6):
        if u[i] < 0:
            continue
        if p * u[i] > best:
            best = p * u[i]
    return u - best


def _limited(a, b):
    if a * b <= 0:
        return 0.0
    ratio = a / b
    if ratio > 2 or ratio < 0.5:
        return min(a, b)
    mean = (a + b) / 2
    return mean


@case(LINE, 0)
def early_returns_in_a_list(u, p, at):
    slopes = [_limited(u[i] - u[i - 1], p * (u[i + 1] - u[i])) for i in range(39)]
    return u + np.array([*slopes, 0]) + [x if x > 1 and at.t < 0.5 else -p for x in u]


@dataclass
class Tank:
    level: float
    spilled: float = 0.0


class Valve:
    def __init__(self, limit):
        self.__limit, self.opened = limit, 0

    def drain(self, tank):
        if tank.level > self.__limit:
            tank.spilled += tank.level**2
            tank.level, self.opened = tank.level / 2, self.opened + 1


class StickyValve(Valve):
    def drain(self, tank):
        while tank.level > 0.2:
            super().drain(tank)
            tank.level -= 0.1


@case(FEW, 1)
def objects_lists_and_closures(u, p, at):
    tank, valve, totals, calls = Tank(1.1 * u[2]), StickyValve(0.4 * p), {"sum": [0.0, 0.0]}, 0

    def add(x):
        nonlocal calls
        calls += 1
        totals["sum"][1] += x

    valve.drain(tank)
    for x in u:
        if x > at.t:
            add(p * x)
    return u * tank.level + tank.spilled * valve.opened + totals["sum"][1] * calls


@case(FEW, 0)
def a_list_that_grows_on_one_side(u, p, at):
    terms = [u]
    if at.t > 0.5:
        terms.append(p * u**2)
    return sum(terms) / len(terms)


@case(FEW, 0)
def a_variable_of_one_side(u, p, at):
    if at.t > 0.5:
        extra = p * u
    u = np.sin(u)
    if at.t > 0.5:
        u = u * extra
    return u


@case(FEW, 1)
def jumps_out_of_with_and_try(u, p, at):
    with np.errstate(all="ignore"):
        for n in range(30):
            try:
                if u[0] * n > 1 + at.t:
                    break
            finally:
                u = u * 1.01
            u: np.ndarray = u + p / 10
    return u


@case(FEW, 0)
def own_lists_at_a_computed_index(u, p, at):
    gaps = [u[0] - p * x for x in LINE]
    nearest = np.argmin(np.abs(gaps))
    gains = (0.5, float(u[1]), p * u[2])
    return u + gaps[nearest] * gaps[-1 - nearest] * gains[nearest % 3]


@pytest.mark.parametrize(("engine", "chains"), [("llvm", 1), ("llvm", 5), ("numpy", 5)])
@pytest.mark.parametrize("name", CASES)
def test_values_and_derivatives(name, engine, chains):
    step, u, loops = CASES[name]
    with by_blocks() as programs:
        check_step(engine, step, u, 0.7, chains=chains)
    assert loops is None or len(loops_in(programs[0])) == loops
