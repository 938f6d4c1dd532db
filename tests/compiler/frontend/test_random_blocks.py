"""Random nests of loops and branches, against NumPy itself, its differences, and eager tracing.

Eager tracing follows one call operation by operation, and so shares no code for loops or branches
with the compiled engines. TAPEBRAID_PROGRAMS sets the number of programs.
"""

import itertools
import linecache
import math
import re
from collections import Counter
from contextlib import ExitStack
from typing import NamedTuple
from unittest import mock

import numpy as np
import pytest
from blocks import by_blocks
from engines import Stepping, engine
from grids import as_if_large
from hypothesis import given, note, settings
from hypothesis import strategies as st
from random_steps import TENTHS, check_derivatives, examples

import tapebraid as tb
from tapebraid._comm.channel import connect
from tapebraid._compiler.frontend import symbolic
from tapebraid._compiler.transforms import loops

pytestmark = pytest.mark.slow

# A line is a template. In it a, b and c become vectors of length n, and A and B matrices of n rows
# and `columns` columns. I and J become indices below n, such as those of the enclosing loops, and K
# becomes 1 or 2. S and R become real numbers. Any two may be one and the same.
# k is an integer, m a bool, f a vector in single precision, and z a complex vector.
ENTRIES = """
a[I] = 0.5 * b[I] + 0.1 * S
a[I] = np.tanh(b[I - K] + c[J]) * p[0]
a[I] += 0.1 * np.sin(b[(I + K) % n])
a[I] *= math.cos(b[n - 1 - I])
a[I - 1] = 0.5 * b[I] - 0.2
a[-1 - I] -= 0.1 * np.tanh(b[J])
a[I // 2] = 0.5 * b[I] + p[1]
a[2 * I % n] = 0.3 * b[I] - 0.3 * c[K]
a[K] = 0.5 * b[I] + 0.1
a[I] = S
a[I] = I / n
a[ORDER[I]] = b[I] * p[2]
a[REPEATS[I]] += 0.1 * np.cos(b[I])
a[I], b[J] = b[J], a[I]
a[k % n] = 0.5 * b[(k + I) % n]
a[I] = DATA[J] * np.sin(b[I]) + at.t
a[I] = b[I + 1] if I + 1 < n else c[0]
a[I] = limited(b[I], c[I - 1])
if I + K < n: a[I + K] = 0.5 * b[I] + 0.1
if I >= K: a[I - K] = 0.5 * b[I] - 0.1 * c[I - K]
if b[I] > 0: a[I] = math.sqrt(b[I])
if b[I] > EDGE: a[I] = np.sqrt(b[I] - EDGE)
"""
ROWS = """
A[I, J % columns] = 0.5 * B[I - 1, J % columns] + 0.1 * a[J]
A[I][K] += 0.1 * np.sin(B[J][0])
A[I] = 0.5 * B[I - K] + 0.1 * a[I]
A[I, 1:] = 0.5 * (B[I, :-1] - B[J, 1:])
A[I] *= np.cos(B[J, ::-1])
A[:, I % columns] = 0.5 * a + 0.1 * S
A[[I, (I + 1) % n], K] = a[:2] * p[0]
row = A[I]; row[0] = 0.5 * b[J]; row *= 0.9; a[I] = row[K]
row = A[I].copy(); A[I] = B[J]; B[J] = row
a[I] = np.tanh(A[I].copy().sum())
a[I] = A.T[K, I] * 0.5 + B[J].max() * 0.3
if J < columns: A[I, J] = 0.5 * B[I, J] + 0.1
if J + 1 < columns: A[I, J + 1] = p[1] * a[I]
if I + 1 < n: A[I + 1] = 0.5 * B[I] + 0.1
if I + 3 <= n: a[I : I + 3] = 0.5 * b[I : I + 3][::-1] + 0.1
if 2 <= I: a[I - 2 : I] += 0.1 * np.sin(b[I - 1 : I + 1])
"""
CELLS = """
if I < columns: A[J, I] = 0.5 * B[J - K, I] + 0.1
if I < columns: A[J, I] = 0.5 * np.sin(B[J, I - 1]) + a[J]
if I + K < columns: A[J, I] += 0.1 * B[J, I + K]
if I + K < columns: A[J][I + K] = p[0] * B[J, I]
if I < columns and J + 1 < n: A[J + 1, I] = 0.5 * B[J, I] + 0.1 * a[I]
if I < columns and J < columns: A[I, J] = 0.5 * B[J, I] + 0.1
if I < columns: a[J] += 0.1 * A[J, I] * np.cos(b[I])
if 0 <= I - J + K < n: a[I - J + K] = 0.5 * b[I] + 0.1
if I + J < n: a[I + J] += 0.1 * np.sin(b[I])
"""
SUMS = """
S += 0.1 * a[I]
S -= 0.1 * a[I] * np.cos(b[J])
S = 0.1 * np.sin(a[I]) + S
S = 0.1 * a[I] - S
S += 0.01 * R
S = a[I]; b[I] = 0.5 * S
a += 0.01 * np.sin(b[I])
k += int(a[I] > EDGE)
m |= a[I] > 0.7
z[I] += 0.1j * a[I]
"""
NUMBERS = (
    SUMS
    + """\
S = 0.5 * R + 0.3 * a[I]
S = a[I]
S = 0
S, R = R, S
S *= np.cos(a[I])
S = max(S, a[I])
S = math.sin(R + at.t) * p[2]
S = np.tanh(a.copy().sum())
S = root(1 + R * R) - 1
S = first_above(a, R)
k += 1
k = (3 * k + I) % 11
m = not m
m = m or a[I] > S
m = I % 3 == 0 and S < R
f[I] = f[I - 1] * np.float32(0.3) + np.float32(a[I])
f = f * 0.5 + a.astype(np.float32)
z[I] = z[I - K] * np.exp(1j * a[I]) * 0.9
z *= np.exp(0.1j * S)
a[I] = (z[J] * (0.5 + 0.5j)).real
"""
)
ARRAYS = """
a = 0.5 * b + 0.1 * S
a = np.sin(b[::-1]) * p[0]
a = b.copy()
a = np.zeros(n)
a[1:] = 0.5 * (b[:-1] + c[1:])
a[:] = np.roll(b, K)
a *= 0.9
a += 0.1 * np.tanh(b)
a[b > EDGE] = S
a = np.where(b > S, c, 0.5 * b)
A = 0.5 * B + 0.1 * a[:, None]
A[1:-1] = 0.4 * (B[2:] + B[:-2])
scale(a, S)
"""
ALIASES = """
a, b = b, a
A, B = B, A
a = b
a = b[::-1]
a = A[:, K]
a = b if S > EDGE else c
"""
CONDITIONS = """
a[I] > EDGE
a[I] >= b[J]
a[I] == b[I - 1]
S < EDGE
S > R
at.t < 0.4
at.index % 2
I % 3 == K
I > J
I < n - 1 and a[I + 1] > 0
I == 0 or a[I - 1] < EDGE
-0.3 < a[I] <= 0.3
not a[I] > S
m
k % 3 == 0
f[I] > 0.25
K == 1
(a > 0.6).any()
"""
# N is the new index, and E the new item.
COUNTED = """
for N in range(n):
for N in range(n):
for N in range(1, n):
for N in range(K, n - 1):
for N in range(n - 1, -1, -1):
for N in range(n - 2, 0, -K):
for N in range(0, n, K):
for N in reversed(range(n)):
"""
LOOPS = (
    COUNTED
    + """\
for N in range(3):
for N in range(K, K):
for N in range(I):
for N in range(I // 2, I // 2 + 3):
for N in range(I + 1, n):
for N in range(I, J, -2):
for N in range(int(abs(S) * 10) % n):
for N in range(k % n, n, 3):
for N in ORDER:
for N in ORDER.tolist():
for N, S in enumerate(a):
for N, (S, R) in enumerate(zip(a, b[1:])):
for N, S in zip(range(n - 1, 0, -1), DATA):
for N, E in enumerate(A): E *= np.cos(a[N])
for N, E in itertools.product(range(n), range(2)): S += 0.01 * E
while N < n - 1: N += 1
while N < n - 1 and a[N] < 0.6: N += 1
while N < n - 2 and abs(S) > 0.05: N += K; S *= 0.7
while N < (n - 1) * at.t / 2: N += 1
"""
)
HELPERS = """
def limited(a, b):
    if a * b <= 0:
        return 0.0
    if abs(a) < abs(b):
        return a
    return b

def root(a):
    x = a
    for _ in range(30):
        new = (x + a / x) / 2
        if abs(new - x) < 0.01:
            return new
        x = new
    raise RuntimeError("no convergence")

def first_above(a, level):
    for i, x in enumerate(a):
        if x > level:
            return x * (i % 3) / 2
    return 0.1

def scale(a, s):
    if s > 0.2:
        a *= 0.5
        return
    a[0] = s
"""
START = """
def step(u, p, at):
    x, y, v, w, U = u[:, 0] * p[0], u[::-1, 1].copy(), np.zeros(n), WORK, np.zeros(u.shape)
    s, r, k, m, f, z = p[2], 0.0, at.index, False, y.astype(np.float32), x + 1j * y
    w[:] = u[:, 2]
"""
RESULT = (
    "return u + U * s + (x - np.sin(y) + v * r + w / 2 + z.real * z.imag"
    " + p[3] * (k % 7 + m + np.floor(f * 10 % 7).astype(float)))[:, None]"
)
_DEEPEST = 3
LIMITS = "another name|too many paths|more than \\d+ operations|ArithmeticError|IndexError"
"""Why a program may be refused. A ``while`` that is unrolled has paths that no input takes."""


class Writer:
    """Writes a program. It makes each decision by ``choose(options)``."""

    def __init__(self, choose, most_loops):
        self._choose, self._most_loops, self._names = choose, most_loops, itertools.count()
        self._groups = choose(
            [
                [ENTRIES],
                [ENTRIES, ROWS, CELLS],
                [ENTRIES, NUMBERS],
                [ENTRIES, ROWS, NUMBERS, ARRAYS],
                [ENTRIES, NUMBERS, ARRAYS, ALIASES],
            ]
        )
        self._vectors = choose(["xy", "xyv", "xyvw"])

    def source(self):
        if self._choose([False, False, True]):
            lines = [*self._nest([]), *self._nest([]), *self._nest([])]
        else:
            lines = [*self._loop([], 0), *self._block([], 0)]
        return HELPERS + START + "\n".join(_indented([*lines, RESULT])) + "\n"

    def _nest(self, indices):
        """A short nest of counted loops, of the kind that may be vectorised."""
        index = f"i{next(self._names)}"
        head, indices = self._filled(COUNTED, [], N=index), [*indices, index]
        body = []
        for _ in range(self._choose([1, 1, 2])):
            if len(indices) < min(self._most_loops, 2) and self._choose([False, True]):
                more = self._nest(indices)
            else:
                more = [self._filled(self._choose([ENTRIES, ROWS, CELLS, CELLS, SUMS]), indices)]
            if self._choose([False, False, True]):
                more = [f"if {self._filled(CONDITIONS, indices)}:", *_indented(more)]
            body += more
        return [head, *_indented(body)]

    def _filled(self, group, indices, **given):
        recent = indices[-1:] * 2 + indices or ["1", "(at.index % n)"]
        options = dict.fromkeys("abc", self._vectors) | dict.fromkeys("AB", "uU")
        options |= {"S": "sr", "R": "rs", "K": "12", "I": recent, "J": [*indices, "2"]}

        def name(match):
            if match[0] not in given:
                given[match[0]] = self._choose(options[match[0]])
            return given[match[0]]

        return re.sub(r"\b[abcABSRKIJNE]\b", name, self._choose(group.strip().splitlines()))

    def _block(self, indices, depth):
        lines = []
        for _ in range(self._choose([1, 1, 2, 3])):
            kinds = ["line"] * 4 + ["branch"] * (depth < _DEEPEST) + ["jump"] * bool(indices)
            kinds += ["loop"] * (depth < _DEEPEST and len(indices) < self._most_loops)
            lines += getattr(self, f"_{self._choose(kinds)}")(indices, depth)
        return lines

    def _line(self, indices, depth):
        return [self._filled(self._choose(self._groups), indices)]

    def _jump(self, indices, depth):
        jump = self._choose(["continue", "break"] * 4 + [RESULT, "raise ArithmeticError"])
        test = self._filled(CONDITIONS, indices) + " and s > 0.9" * jump.startswith("raise")
        before = self._line(indices, depth) if self._choose([False, True]) else []
        return [f"if {test}:", *_indented([*before, jump])]

    def _branch(self, indices, depth):
        lines = []
        for word in self._choose([["if"], ["if", "else"], ["if", "elif", "else"]]):
            test = "" if word == "else" else " " + self._filled(CONDITIONS, indices)
            lines += [f"{word}{test}:", *_indented(self._block(indices, depth + 1))]
        return lines

    def _loop(self, indices, depth):
        number = next(self._names)
        index = f"i{number}"
        head, first = self._filled(LOOPS, indices, N=index, E=f"e{number}").rsplit(":", 1)
        body = [first.strip()] * bool(first) + self._block([*indices, index], depth + 1)
        lines = [f"{index} = 0", f"{head}:", *_indented(body)]
        ending = self._choose(["", "", "", "else", "index"])
        if ending == "else":
            lines += ["else:", *_indented(self._block(indices, depth + 1))]
        return lines + [f"k += {index}"] * (ending == "index")


def _indented(lines):
    return ["    " + line for line in lines]


class Setting(NamedTuple):
    shape: tuple[int, int]
    chains: int
    seed: int
    has_ties: bool
    is_segmented: bool
    is_large: bool


SHAPES = [(9, 9), (12, 9), (35, 3), (11, 3), (40, 4), (65, 64)]


def example(choose):
    """A program and the setting to try it in."""
    shape, flags = choose(SHAPES), [False, True]
    source = Writer(choose, 3 if shape[0] < 10 else 2 if shape[0] < 40 else 1).source()
    chains = choose([1, 5] if shape[0] > 12 else [1, 5, 11])
    is_large = choose([False, False, True])
    return source, Setting(
        shape, chains, choose(range(100)), choose(flags), choose(flags), is_large
    )


def defined(source, shape, rng):
    """The step in `source`. Its lines are put in `linecache`, for the compiler to find."""
    n, columns = shape
    names = {"np": np, "math": math, "itertools": itertools, "n": n, "columns": columns}
    names |= {"WORK": np.empty(n), "EDGE": float(rng.choice([0.0, 0.1, 0.3]))}
    names |= {"ORDER": rng.permutation(n), "REPEATS": rng.integers(-n, n, n)}
    names |= {"DATA": rng.choice(TENTHS[2:], n), "__name__": "random_program"}
    file = f"<random program {hash(source)}>"
    linecache.cache[file] = len(source), None, source.splitlines(True), file
    exec(compile(source, file, "exec"), names)
    return names["step"]


def derivatives(name, step, u, p, chains):
    """The bars and the tangent on an engine, and what became of the step there."""
    with engine(name), connect(None, "a test") as channel, np.errstate(all="ignore"):
        try:
            case = Stepping(name, channel, step, u, p, chains)
        except tb.AdjointError as error:
            # Any other refusal, such as a trace that differs from the step, is a fault of ours.
            assert re.search(LIMITS, str(error)), error
            return None, f"refused: {re.search(LIMITS, str(error))[0]}"
        case.x[::2] = u.ravel()  # The other chains are beside it, and may take other paths.
        try:
            case.by_numpy(case.x, case.p)
        except ArithmeticError:
            with pytest.raises(ArithmeticError):
                case.kernel.apply(case.x, case.times, case.p, np.zeros_like(case.x))
            return None, "raises"
        if name == "llvm":
            check_derivatives(case)
        else:
            case.check_value()
        found = [*case.bars(), case.tangent()]
        is_called = any("called" in x for x in case.kernel.notes)
        return found, "called" if is_called else "compiled"


def check(source, setting):
    """Returns what became of the program as machine code."""
    rng, shape = np.random.default_rng(setting.seed), setting.shape
    step = defined(source, shape, rng)
    u = rng.choice(TENTHS, shape) if setting.has_ties else rng.uniform(-1, 1, shape)
    p = rng.choice([0.3, 0.5, 1.0], 4) if setting.has_ties else rng.uniform(0.3, 0.9, 4)
    with ExitStack() as stack:
        stack.enter_context(by_blocks())
        # A program that has to be unrolled is then given up sooner.
        stack.enter_context(mock.patch.object(symbolic, "MOST_OPERATIONS", 40_000))
        if setting.is_segmented:
            stack.enter_context(mock.patch.object(loops, "_UNSEGMENTED", 4))
        if setting.is_large:
            stack.enter_context(as_if_large(32))
        by_llvm, outcome = derivatives("llvm", step, u, p, setting.chains)
        if by_llvm is None:
            return outcome
        by_numpy, _ = derivatives("numpy", step, u, p, setting.chains)
    expected, _ = derivatives("autograd", step, u, p, setting.chains)
    for found in (by_llvm, by_numpy):
        for x, y in zip(found, expected, strict=True):
            np.testing.assert_allclose(x, y, 0, 1e-9 * max(abs(y).max(), 1))
    return outcome


def test_every_engine_agrees_with_numpy_and_most_programs_are_compiled():
    outcomes = Counter()

    @settings(max_examples=examples(16))
    @given(st.randoms(use_true_random=True))
    def run(random):
        source, setting = example(random.choice)
        note(f"{source.removeprefix(HELPERS)}\n{setting}")
        outcomes[check(source, setting)] += 1

    run()
    assert outcomes["compiled"] >= 0.7 * outcomes.total(), outcomes
