"""The result of each pass can be collected and read."""

from typing import get_args

import numpy as np
from engines import solve, stepping

from tapebraid._compiler.ir import passes
from tapebraid._compiler.ir.passes import PassName, collect_passes

# Compiled programs are cached for the whole process, so each test has a state of a size of its own.


def lines(result):
    return [line.strip() for line in str(result).splitlines()]


def test_every_pass_reports_and_can_be_printed():
    def step(u, p, at):
        return u - at.dt * np.exp(p) * np.sin(u) * (u[0] * p > 0.3)

    with collect_passes() as collected, stepping("llvm", step, np.ones(37), 0.5) as case:
        case.bars()
        case.tangent()
    names = [name for name, _ in collected]
    assert set(names) == set(get_args(PassName)) - {"nests"}
    assert names[:6] == ["trace", "exact rounding", "vjp", "saving", "hoisting", "hoisting"]
    first = {name: str(collected[names.index(name)]) for name in names}
    assert all(text.startswith(f"== {name} ==\n") for name, text in first.items())
    assert "exact" not in first["trace"] and "exact multiply" in first["exact rounding"]
    assert "cos(" not in first["trace"] and "cos(" in first["vjp"] and "cos(" in first["jvp"]
    prelude, body = first["hoisting"].split("forward step")
    assert "exp(" in prelude and "exp(" not in body and "sin(" in body
    assert "define i64 @sweep(" in first["llvm"]


def test_a_large_grid_reports_its_nests():
    with (
        collect_passes() as collected,
        stepping("llvm", roll_and_square, np.ones(20_000), 0.5) as case,
    ):
        case.bars()
    texts = {name: str(result) for name, result in reversed(collected)}
    assert "[19999] at 1+[1] from 0@0+[1]]" in texts["trace"]
    assert texts["nests"].count("nest over [79, 256]") == 1 and "square(" in texts["nests"]


def roll_and_square(u, p, at):
    return p * np.roll(u, 1) ** 2


def test_reading_what_is_traced_and_what_is_saved():
    def step(u, p, at):
        return u + p * np.sin(u[40])

    with collect_passes() as collected, stepping("numpy", step, np.ones(41), 0.5) as case:
        case.bars()
    results = dict(collected)
    assert lines(results["trace"])[1:] == [
        "v6: bool = False",
        "v7: float64 = static_gather[40:41](v0)",
        "v8: float64 = sin(v7)",
        "v9: float64 = multiply(v1, v8)",
        "v10: float64[41] = add(v0, v9)",
        "return v10, v6",
    ]
    # The adjoint reads only one entry of the state, so a step saves only that.
    assert lines(results["saving"]) == [
        "(v0: float64[41], v1: int64):",
        "v2: float64[1] = static_gather[40:41](v0)",
        "return v2",
    ]


def test_nothing_is_built_when_nobody_collects(monkeypatch):
    with collect_passes() as collected:
        pass
    monkeypatch.setattr(passes, "extract_program", None)
    solve("numpy", lambda u, p, at: u * p, np.ones(43), [0, 1], 0.5, terminal=lambda u, p, at: u[0])
    assert collected == []
