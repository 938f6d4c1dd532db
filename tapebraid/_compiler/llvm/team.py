"""The machine code by which threads work through a table of kernel calls together.

The table is cut into phases, and each phase into shares. A thread first claims the share that has
its own number, whose rows are in its cache, and then any that no other thread has claimed. It then
waits until the whole phase is done. So the work ends however many threads take part, even if one
is late or never comes, and no result depends on who did what.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from tapebraid._compiler.llvm import jit
from tapebraid._compiler.llvm.builder import FunctionBuilder, Integer

PHASE = "first", "count"
"""The columns of the table of phases: its shares. The first row holds the number of phases."""
SHARE = "first", "count", "front", "blocks", "block"
"""A share's calls, and its front, which starts at "front" and moves "block" rows at a time."""
CALL = "kernel", "slots", "bounds", "start", "stop", "lag", "whole"
"""The rows from "start" to "stop" are due "lag" rows behind the front.

"slots" and "bounds" are positions in a table of numbers, where the bounds of all loops stand. If
"whole" is 1, the kernel is called for all its rows in place of the one that is due.
"""
DONE, STATUS, CLAIMS = 0, 1, 8
"""What the threads share: the count of shares done, the kernels' results, and a flag per share."""
_YIELD = "SwitchToThread" if os.name == "nt" else "sched_yield"
_SPINS = 2000
"""A waiting thread looks so many times before it offers its core to others."""


class _TeamWriter:
    def __init__(self) -> None:
        self.f = FunctionBuilder({})

    def row(self, table: str, n: Integer, columns: tuple[str, ...]) -> dict[str, str]:
        f = self.f
        first = f.affine(0, n, len(columns))
        places = (f.offset(table, f.affine(first, 1, i)) for i in range(len(columns)))
        return {
            name: f.value(f"load i64, ptr {x}") for name, x in zip(columns, places, strict=True)
        }

    def extreme(self, test: str, a: Integer, b: Integer) -> str:
        return self.f.value(
            f"select i1 {self.f.value(f'icmp {test} i64 {a}, {b}')}, i64 {a}, i64 {b}"
        )

    @contextmanager
    def each(self, count: Integer) -> Iterator[Integer]:
        with self.f.when(self.f.value(f"icmp sgt i64 {count}, 0")), self.f.loop(count) as i:
            yield i

    def text(self) -> str:
        f = self.f
        who = f.value("ptrtoint ptr %who to i64")
        with self.each(self.row("%phases", 0, PHASE)["count"]) as n:
            phase = self.row("%phases", f.affine(1, n, 1), PHASE)
            with f.loop(phase["count"]) as i:
                own = f.value(f"urem i64 {f.affine(who, i, 1)}, {phase['count']}")
                number = f.affine(phase["first"], own, 1)
                flag = f.offset("%shared", f.affine(CLAIMS, number, 1))
                claimed = f.value(f"atomicrmw xchg ptr {flag}, i64 1 acq_rel")
                with f.when(f.value(f"icmp eq i64 {claimed}, 0")):
                    self.share(self.row("%shares", number, SHARE))
                    f.value(f"atomicrmw add ptr {f.offset('%shared', DONE)}, i64 1 acq_rel")
            self.wait(f.affine(phase["first"], phase["count"], 1))
        f.do("ret i64 0")
        names = "phases", "shares", "calls", "numbers", "addresses", "shared", "who"
        head = f"i64 @team({', '.join(f'ptr %{name}' for name in names)})"
        return f"{f.text(head)}\ndeclare i32 @{_YIELD}()"

    def share(self, share: dict[str, str]) -> None:
        f, status = self.f, self.f.slot("i64", "0")
        with f.loop(share["blocks"]) as block, self.each(share["count"]) as i:
            call = self.row("%calls", f.affine(share["first"], i, 1), CALL)
            due = f.affine(f.affine(share["front"], block, share["block"]), call["lag"], -1)
            first = self.extreme("sgt", due, call["start"])
            stop = self.extreme("slt", f.affine(due, share["block"], 1), call["stop"])
            with f.when(f.value(f"icmp slt i64 {first}, {stop}")):
                is_whole = f.value(f"icmp ne i64 {call['whole']}, 0")
                slots, bounds = (f.offset("%numbers", call[x]) for x in ("slots", "bounds"))
                own = self.row(bounds, 0, ("first", "stop"))
                first = f.value(f"select i1 {is_whole}, i64 {own['first']}, i64 {first}")
                stop = f.value(f"select i1 {is_whole}, i64 {own['stop']}, i64 {stop}")
                kernel = f.value(f"inttoptr i64 {call['kernel']} to ptr")
                inner = f.offset(bounds, 2)
                args = f"ptr %addresses, ptr {slots}, i64 {first}, i64 {stop}, ptr {inner}"
                result = f.value(f"call i64 {kernel}({args})")
                seen = f.value(f"or i64 {result}, {f.value(f'load i64, ptr {status}')}")
                f.do(f"store i64 {seen}, ptr {status}")
        seen = f.value(f"load i64, ptr {status}")
        f.value(f"atomicrmw or ptr {f.offset('%shared', STATUS)}, i64 {seen} monotonic")

    def wait(self, shares: Integer) -> None:
        """Write the loop that waits until so many shares are done."""
        f, spins = self.f, self.f.slot("i64", "0")

        def is_early() -> str:
            done = f.value(f"load atomic i64, ptr {f.offset('%shared', DONE)} acquire, align 8")
            return f.value(f"icmp slt i64 {done}, {shares}")

        f.do(f"store i64 0, ptr {spins}")
        with f.repeat(is_early):
            count = f.affine(1, f.value(f"load i64, ptr {spins}"), 1)
            f.do(f"store i64 {count}, ptr {spins}")
            with f.when(f.value(f"icmp sgt i64 {count}, {_SPINS}")):
                f.value(f"call i32 @{_YIELD}()")


@cache
def _code() -> jit.MachineCode:
    return jit.MachineCode(_TeamWriter().text(), thorough=True)


@cache
def team() -> Any:
    """``team(phases, shares, calls, numbers, addresses, shared, who)``, which each thread calls."""
    return _code().function("team", 7)
