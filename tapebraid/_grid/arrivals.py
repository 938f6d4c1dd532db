"""The results of steps whose last one may arrive on another rank than the one that took it."""

from collections.abc import Iterator
from contextlib import contextmanager

from tapebraid._grid.block import Block
from tapebraid._tape.linear import Clone, Recv, Send
from tapebraid._tape.recorder import Var


@contextmanager
def arriving(out: Block, points: range) -> Iterator[Var]:
    """Room for states at `points`, which then go to `out`. The last is sent on if it must be."""
    recorder, partition = out._recorder, out._partition
    if (owner := partition.owner(points[-1])) == partition.rank:
        yield out.at(points)._var
        return
    yield (ends := recorder.blank(out._var.space, len(points)))
    recorder.record(Send(recorder.channel, ends[-1:], owner))
    if len(points) > 1:
        recorder.record(Clone(out.at(points[:-1])._var, ends[:-1]))


def receive(out: Block, index: int, start: int) -> None:
    """Put into `out` the state at `index`, from the rank that has stepped there from `start`."""
    recorder, source = out._recorder, out._partition.owner(start)
    recorder.record(Recv(recorder.channel, out.at(range(index, index + 1))._var, source))
