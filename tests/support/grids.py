"""Sends small arrays down the path for large grids, and shows what that path makes of a problem."""

import math
from contextlib import ExitStack, contextmanager
from unittest import mock

import tapebraid as tb
from tapebraid._compiler.ir import boxes
from tapebraid._compiler.nests import axes, skewing
from tapebraid._compiler.nests.nest import Nest
from tapebraid._engines.compiled import grid_plan, on_grid, sweeps
from tapebraid._engines.compiled.sweeps import Sweeps


@contextmanager
def as_if_large(entries=64, short=4):
    """Arrays of so many `entries` count as large, and axes longer than `short` as a grid's.

    Loop nests are then used even where they are wasteful.
    """
    limits = [
        (boxes, "LARGE", entries),
        (sweeps, "LEAST_ON_GRID", entries),
        (grid_plan, "_MOST_WASTE", math.inf),
        (axes, "LONGEST_SHORT", short),
        (on_grid, "LEAST_SHARED", 1),
        (skewing, "BLOCK_POINTS", 64),
    ]
    with ExitStack() as stack:
        for limit in limits:
            stack.enter_context(mock.patch.object(*limit))
        yield


@contextmanager
def step_sweeps():
    """Gives a list, which collects the sweeps that are made for steps."""
    made, make = [], Sweeps.__init__

    def noting(self, setting, *args, **options):
        make(self, setting, *args, **options)
        made.extend([self] * setting.is_step)

    with mock.patch.object(Sweeps, "__init__", noting):
        yield made


def routines(problem, p):
    """The forward and the backward routine of a sequential solve."""
    with step_sweeps() as made:
        tb.solve(problem, p, tb.Sequential(), threads=1)
    plan = made[0].forward.lowered["grid"]
    return plan.routines[made[0].forward], plan.routines[made[0].backward]


def large_nests(routine):
    return [x for x in routine.actions if isinstance(x, Nest) and not x.frame.is_small]
