"""One iteration of a method and its two derivatives, as blocks over all ranks' C-points."""

from typing import Any

import numpy as np

from tapebraid._checks.directions import signs
from tapebraid._checks.identity import Identity, Parts
from tapebraid._comm.channel import connect
from tapebraid._driver.cycle import Cycle
from tapebraid._driver.scheme import Scheme
from tapebraid._driver.seeds import Seeds
from tapebraid._methods.method import Method
from tapebraid._model.bound import bind
from tapebraid._model.problem import Problem
from tapebraid._tape.recorder import Derivatives
from tapebraid._vectors.arrays import SCALARS
from tapebraid._vectors.space import Data, Space


def iterate(
    method: Method, problem: Problem, p: Any, u: Data, seed: int, comm: Any
) -> tuple[Parts, Identity]:
    """(H(u), Σ objective) and its derivatives, along directions set by `seed` alone. Collective."""
    with connect(comm) as channel, channel.together():
        bound = bind(problem, p, channel)
        scheme, space, p_space = Scheme(bound, method), bound.space, bound.p_space
        own, rng = scheme.partition.positions(scheme.points), np.random.default_rng(seed)
        du, dp = signs(space, u, rng), signs(p_space, bound.p, rng)
        out_bar, total_bar = signs(space, u, rng), signs(SCALARS, SCALARS.zeros(1), rng)

        cycle = Cycle(scheme, Seeds(), space.combine((1, u[own])), recording=True)
        total = cycle.measurement.total.ref
        dots, bars = Derivatives(channel), Derivatives(channel)
        dots.add(cycle.u, 1, du[own])
        dots.add(cycle.p, 1, dp)
        cycle.recorder.forward(dots)
        bars.add(cycle.out, 1, out_bar[own])
        bars.add(total, 1, total_bar)
        cycle.recorder.reverse(bars, {cycle.u.slot, cycle.p.slot})

        def joined(block: Data) -> tuple[Space, Data]:
            parts = map(space.unpack, channel.allgather(space.pack(block)))
            return space, np.concatenate(list(parts))

        value = joined(cycle.forward.next), (SCALARS, SCALARS.block([cycle.forward.total]))
        return value, Identity(
            x=((space, du), (p_space, dp)),
            jx=(joined(dots.view(cycle.out)), (SCALARS, channel.allreduce(dots.view(total)))),
            y=((space, out_bar), (SCALARS, total_bar)),
            jty=(joined(bars.view(cycle.u)), (p_space, channel.allreduce(bars.view(cycle.p)))),
        )
