"""Which arrays get memory, and which stretches of a loop are vectorised."""

import numpy as np

from tapebraid._compiler import numpy as entries
from tapebraid._compiler.array.traced import node_of, traced
from tapebraid._compiler.ir.core import placeholder
from tapebraid._compiler.ir.graph import extract_program
from tapebraid._compiler.ir.recording import Recording
from tapebraid._compiler.schedule.fusion import Fusion
from tapebraid._compiler.schedule.runs import find_runs

assert entries  # Importing it fills the dispatch table.


def stored(function):
    """The operations of `function` on 100 numbers whose results are not fused."""
    with Recording(symbolic=True):
        x = placeholder((100,), float)
        program, _ = extract_program([x], [node_of(function(traced(x)))])
    fused = Fusion(program, limit=8).fused
    return [str(line.op) for i, line in enumerate(program.body, 1) if i not in fused]


def test_a_stencil_is_one_loop():
    assert stored(lambda x: np.sin(x[1:] - x[:-1]) * x[1:]) == []


def test_a_value_that_is_read_at_two_places_is_computed_once():
    assert stored(lambda x: np.sin(x)[1:] - np.sin(x)[:-1]) == ["sin"]


def test_a_roll_is_one_run_and_one_entry():
    run, rest = find_runs([np.roll(np.arange(65), 1), None], 65, width=4, overlap=False)
    assert (run.strides, run.starts.tolist(), run.counts.tolist()) == ([1, 1], [[0, 1]], [16])
    assert (rest.width, rest.starts.tolist()) == (1, [[64, 0]])
