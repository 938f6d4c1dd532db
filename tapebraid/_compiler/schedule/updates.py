"""Orders a program so that arrays can be updated in place: their readers come first."""

from collections import Counter, defaultdict
from dataclasses import replace
from heapq import heappop, heappush

from tapebraid._compiler.ir.core import Program


def readers_first(program: Program) -> Program:
    """`program`, with each update put off until the other readers of its array have run."""
    lines, first = program.body, len(program.inputs)
    arrays = {
        i: {x.args[n] for n in x.op.overwritable if program.types[x.args[n]].shape}
        for i, x in enumerate(lines, first)
    }
    if not any(arrays.values()):
        return program
    readers: dict[int, list[int]] = defaultdict(list)
    for i, line in enumerate(lines, first):
        for arg in set(line.args):
            readers[arg].append(i)
    unread = Counter({arg: len(own) for arg, own in readers.items()})
    missing = {i: sum(arg >= first for arg in set(x.args)) for i, x in enumerate(lines, first)}
    ready, waiting = [i for i, count in missing.items() if not count], list[int]()
    numbers = {i: i for i in range(first)}

    def is_early(i: int) -> bool:
        return any(unread[array] > 1 for array in arrays[i])

    while ready or waiting:
        if ready and is_early(ready[0]):
            waiting.append(heappop(ready))
            continue
        # If all that is ready has to wait, the earliest goes ahead, and its array is copied.
        i = heappop(ready) if ready else waiting.pop(waiting.index(min(waiting)))
        numbers[i] = len(numbers)
        unread.subtract(set(lines[i - first].args))
        for reader in readers[i]:
            missing[reader] -= 1
            if not missing[reader]:
                heappush(ready, reader)
        for update in [x for x in waiting if not is_early(x)]:
            waiting.remove(update)
            heappush(ready, update)
    ordered = (lines[i - first] for i in list(numbers)[first:])
    body = tuple([x._replace(args=tuple([numbers[i] for i in x.args])) for x in ordered])
    return replace(program, body=body, outputs=tuple([numbers[i] for i in program.outputs]))
