"""Random time-stepping programs on grids, as NumPy source text, and their independent answers.

To shrink a failure, print `draw(seed, side).source`, edit it, and give it to `Stencil`.
"""

import linecache
import math
import random
import zlib

import numpy as np

import tapebraid as tb

HEADER = """import numpy as np

def noise(seed, shape, low=-1.0):
    return np.random.default_rng(seed).uniform(low, 1.0, shape)

def picks(seed, n, count, repeat=False):
    return np.random.default_rng(seed).choice(n, count, replace=repeat)
"""


def _map(function, tree, *others):
    if isinstance(tree, dict):
        return {key: function(x, *(other[key] for other in others)) for key, x in tree.items()}
    if isinstance(tree, tuple):
        return tuple(map(function, tree, *others))
    return function(tree, *others)


def _execute(source, **names):
    filename = f"<stencil {zlib.crc32(source.encode()):08x}>"
    linecache.cache[filename] = (len(source), None, source.splitlines(True), filename)
    names["__name__"] = "stencil"
    exec(compile(source, filename, "exec"), names)
    return names


def _march(names, p, u):
    """J and the final state. Each step gets arrays of its own, which it may overwrite."""
    t, objective, terminal = names["t"], names.get("objective"), names.get("terminal")
    dt, total = float(t[-1] - t[0]) / (len(t) - 1), 0.0
    for i, time in enumerate(t):
        at = tb.TimePoint(float(time), dt if i else 0.0, i)  # Only a named tuple.
        if objective:
            total = total + objective(u, p, at)
        if i < len(t) - 1:
            u = names["step"](_map(lambda x: np.array(x, order="C")[()], u), p, at._replace(dt=dt))
    return total + (terminal(u, p, at) if terminal else 0.0), u


class Stencil:
    """What `source` defines: `step`, `u0`, `p`, a uniform `t`, and `objective` or `terminal`."""

    def __init__(self, source):
        self.source, self._names = source, _execute(source)
        self.step, self.u0, self.p, self.t = (self._names[key] for key in ("step", "u0", "p", "t"))
        self.objective, self.terminal = self._names.get("objective"), self._names.get("terminal")

    def __repr__(self):
        return self.source

    def problem(self):
        return tb.Problem(self.step, self.u0, self.t, self.objective, terminal=self.terminal)

    def run(self):
        """``(J, final)``, by a plain loop."""
        return _march(self._names, self.p, self.u0)

    def direction(self, seed):
        """Random ``(dp, du0)``, shaped like `p` and `u0`."""
        rng = np.random.default_rng(seed)
        return tuple(_map(lambda x: rng.normal(size=np.shape(x))[()], y) for y in (self.p, self.u0))

    def slope(self, dp, du0):
        """The derivative of J along ``(dp, du0)``, by the complex step."""
        # NumPy orders complex numbers by their real parts first, so only abs needs another form.
        names = _execute(self.source, abs=lambda z: np.where(z.real < 0, -z, z))
        p, u0 = (_map(lambda x, d: x + 1e-40j * d, *xs) for xs in [(self.p, dp), (self.u0, du0)])
        return float(np.imag(_march(names, p, u0)[0]) / 1e-40)


def draw(seed, side):
    """A random program on a grid of the order of side² points, whose longest axis is near `side`.

    One dimension has all the points on its axis. Three have two axes of about 2√side.
    """
    return Stencil(f"# draw({seed}, {side})\n{HEADER}\n{_Writer(seed, side).program()}\n")


def _cut(low, high):
    """The slice that drops `low` entries at the start and `high` at the end."""
    return f"{low or ''}:{-high or ''}"


def _on(axis, index):
    return f"[{':, ' * axis}{index}]"


def _with(shape, axis, n):
    return (*shape[:axis], n, *shape[axis + 1 :])


class _Writer(random.Random):
    """Writes one program. A statement is a method that yields lines, to update the field `a`.

    A term is about as large and as steep as the fields that it reads. It is either averaged into a
    field, or added with a weight whose sum over the run is a few units, so nothing blows up.
    """

    LOCAL = ("shifts",) * 4 + ("flux", "pointwise", "padded", "temporary", "overlap", "buffer") * 2
    LOCAL += ("boundary", "boundary", "source", "alias", "joined", "rolled", "rolled", "masked")
    EXOTIC = ("flipped", "transposed", "strided", "flat", "indexed", "reduced", "wrapped")

    def __new__(cls, seed, side):  # Python 3.10 allows a Random only one argument.
        return super().__new__(cls)

    def __init__(self, seed, side):
        super().__init__(seed)
        self.ndim = self.choice([1, 2, 2, 2, 3])
        rough = [[side**2], [side] * 2, [side, 2 * side**0.5, 2 * side**0.5]][self.ndim - 1]
        grid = [max(8, round(n * self.uniform(0.75, 1.25))) | self.chance(0.3) for n in rough]
        grid = sorted(grid, reverse=True) if self.chance(0.6) else self.sample(grid, self.ndim)
        self.grid = (grid[0],) * 2 if self.ndim == 2 and self.chance(0.15) else tuple(grid)
        self.steps, self.count = self.choice([3, 4, 5, *range(3, 26)]), self.randint(2, 7)
        self.constants, self.p, self.shapes, self.extra = [], {}, {}, None

    def chance(self, probability):
        return self.random() < probability

    def axis(self):
        return self.randrange(self.ndim)

    def reach(self):
        return self.choice([1, 1, 1, 2, 2, 3])

    def noise(self, shape, low=-1.0):
        text = f"noise({self.randrange(10**6)}, {shape}, {low})"
        return text if shape else f"float({text})"

    def constant(self, stem, text):
        name = f"{stem}{len(self.constants)}"
        self.constants.append(f"{name} = {text}")
        return name

    def parameter(self, stem, shape):
        key = "_".join([stem, *map(str, shape)])
        self.p.setdefault(key, self.noise(shape, 0.5))
        return f'p["{key}"]'

    def points(self, shape, count, repeat):
        """An index of scattered points, which are distinct unless `repeat`."""
        texts = (f"picks({self.randrange(10**6)}, {n}, {count}, {repeat})" for n in shape)
        return f"[{', '.join(self.constant('INDEX', text) for text in texts)}]"

    def point(self, shape):
        return str([self.choice([0, -1, n // 2, self.randrange(n)]) for n in shape])

    def weight(self):
        return f"{self.uniform(0.4, 1) * min(0.3, 3 / (self.steps * self.count)):.3f}"

    # Expressions

    def fit(self, text, have, shape):
        """`text`, cut at a random offset or padded from the shape `have` to `shape`."""
        spare = [max(m - n, 0) for m, n in zip(have, shape, strict=True)]
        lacking = [max(n - m, 0) for m, n in zip(have, shape, strict=True)]
        if any(spare):
            lows = [self.randint(max(0, n // 2 - 3), min(n, n // 2 + 3)) for n in spare]
            text += f"[{', '.join(_cut(k, n - k) for k, n in zip(lows, spare, strict=True))}]"
        if any(lacking):
            widths = tuple((k := self.randint(0, n), n - k) for n in lacking)
            text = f'np.pad({text}, {widths}, mode="{self.choice(["constant", "edge"])}")'
        return text

    def read(self, shape):
        name = self.choice([*self.shapes, list(self.shapes)[-1]])  # Temporaries should be used.
        return self.fit(name, self.shapes[name], shape)

    def factor(self, shape):
        """A coefficient of at most 1 that broadcasts to `shape`."""
        kind, axis = self.randrange(8), self.axis()
        if kind < 2:
            return self.fit(self.parameter("field", self.grid), self.grid, shape)
        if kind == 2:
            profile = self.parameter("profile", (shape[axis],))
            return profile + (f"[:{', None' * n}]" if (n := self.ndim - 1 - axis) else "")
        if kind == 3:
            row = shape[-1:] if self.ndim > 1 and self.chance(0.4) else ()
            return self.parameter("table", (self.steps + 1, *row)) + "[at.index]"
        if kind == 4 and self.extra is not None:
            return (
                f"np.cos({self.parameter('c', ())} * s{[self.randrange(3)] if self.extra else ''})"
            )
        return self.parameter(self.choice(["k", "c"]), ())

    def term(self, shape, x=None):
        x, y = x or self.read(shape), self.read(shape)
        level = f"{self.uniform(-0.3, 0.5):.3f}7"  # No field rests on it, so there are no ties.
        smooth = [x, x, f"np.tanh({x})", f"np.sin({x})", f"{x} * np.cos({y})", f"({x} - {y}) / 2"]
        smooth += [f"{x} / (1 + {y} ** 2)", f"np.tanh({x} * {y})", f"({x} + {y}) / 2"]
        kinked = [f"np.maximum({x}, {level})", f"np.minimum({x}, {y} + {level})"]
        kinked += [f"abs({x} - {level})", f"np.where({y} > {level}, {x}, 0.5 * {y})"]
        text = self.choice(kinked if self.chance(0.15) else smooth)
        return f"{self.factor(shape)} * {text}" if self.chance(0.4) else text

    def update(self, target, term):
        """The line that blends `term` into a field or a part of one."""
        w, small = self.randint(10, 40) / 100, self.weight()
        whole = target in self.shapes
        left = f"{target}[...]" if whole and (self.in_place or self.chance(0.15)) else target
        return self.choice(
            [
                f"{left} = {1 - w:.2f} * {target} + {w} * ({term})",
                f"{left} = {target} + {small} * ({term})",
                f"{target} {self.choice('+-')}= {small} * ({term})",
            ]
        )

    def interior(self, shape):
        """The index and the shape of a region that leaves out some of the rim."""
        r = self.reach()
        rims = [self.choice([(r, r), (r, r), (1, 1), (0, 0), (r, 0), (0, r)]) for _ in shape]
        inner = tuple(n - sum(rim) for n, rim in zip(shape, rims, strict=True))
        return f"[{', '.join(_cut(*rim) for rim in rims)}]", inner

    # Statements

    def shifts(self, a, shape):
        index, inner = self.interior(shape)
        terms = [self.term(inner), *(self.read(inner) for _ in range(self.randint(1, 3)))]
        terms[-1] = f"{self.factor(inner)} * {terms[-1]}"
        yield self.update(a + index, f"({' + '.join(terms)}) / {len(terms)}")

    def pointwise(self, a, shape):
        yield self.update(a, self.term(shape))

    def temporary(self, a, shape):
        name, inner = f"w{len(self.shapes)}", self.choice([shape, self.interior(shape)[1]])
        yield f"{name} = 0.5 * ({self.term(inner)} + {self.read(inner)})"
        self.shapes[name] = inner
        yield self.update(a, self.term(shape, self.fit(name, inner, shape)))

    def flux(self, a, shape):
        axis = self.axis()
        faces = _with(shape, axis, shape[axis] - 1)
        yield f"flux = {self.factor(faces)} * np.diff({self.read(shape)}, axis={axis})"
        yield self.update(a + _on(axis, "1:-1"), f"np.diff(flux, axis={axis}) / 4")

    def padded(self, a, shape, modes=("constant", "edge", "reflect")):
        r, mode = self.reach(), self.choice(modes)
        value = ", constant_values=0.25" if mode == "constant" and self.chance(0.3) else ""
        yield f'wide = np.pad({self.read(shape)}, {r}, mode="{mode}"{value})'
        x, y, z = (self.fit("wide", [n + 2 * r for n in shape], shape) for _ in range(3))
        yield self.update(a, f"({x} + {y} + {self.term(shape, z)}) / 3")

    def wrapped(self, a, shape):
        if self.chance(0.5):
            yield from self.padded(a, shape, ["wrap"])
        else:  # Periodic ghost cells.
            axis, r = self.axis(), self.reach()
            yield f"{a}{_on(axis, f':{r}')} = {a}{_on(axis, f'{-2 * r}:{-r}')}"
            yield f"{a}{_on(axis, f'{-r}:')} = {a}{_on(axis, f'{r}:{2 * r}')}"

    def rolled(self, a, shape):
        axes = tuple(self.sample(range(self.ndim), self.choice([1, self.randint(1, self.ndim)])))
        by = tuple(self.choice([-1, 1]) * self.reach() for _ in axes)
        by, axes = (by, axes) if len(axes) > 1 else (by[0], axes[0])
        yield self.update(a, self.term(shape, f"np.roll({self.read(shape)}, {by}, axis={axes})"))

    def overlap(self, a, shape):
        axis, r = self.axis(), self.reach()
        to, of = (a + _on(axis, cut) for cut in self.sample([_cut(r, 0), _cut(0, r)], 2))
        added = [f"{to} += {self.weight()} * {of}"]
        yield from self.choice([added, added, [f"{to} = {of}"], [f"{to} += {of}", f"{to} *= 0.5"]])

    def alias(self, a, shape):
        index, inner = self.interior(shape)
        yield f"view = {a}{index}"
        yield f"{a} *= 1 - {self.weight()} * {self.factor(shape)}"
        yield f"view += {self.weight()} * ({self.term(inner)})"

    def buffer(self, a, shape):
        yield f"rate = np.zeros_like({a})"
        for operator in ["=", self.choice(["=", "+=", "-="])][: self.randint(1, 2)]:
            index, inner = self.interior(shape)
            yield f"rate{index} {operator} {self.term(inner)}"
        yield self.update(a, "rate")

    def boundary(self, a, shape):
        axis = self.axis()
        for edge, inward in self.sample([(0, 1), (-1, -1)], self.randint(1, 2)):
            near, far = (a + _on(axis, edge + k * inward) for k in (1, 2))
            values = ["0.0", self.parameter("k", ()), near, f"-{near}", f"({near} + {far}) / 2"]
            yield f"{a}{_on(axis, edge)} = {self.choice([*values, 'np.sin(3 * at.t)'])}"

    def source(self, a, shape):
        table = self.parameter("table", (self.steps + 1,)) + "[at.index]"
        pulses = [table, f"np.sin(5 * at.t) * {self.parameter('c', ())}", "np.cos(0.7 * at.index)"]
        yield f"{a}{self.point(shape)} += at.dt * {self.choice(pulses)}"

    def joined(self, a, shape):
        axis, r, x = self.axis(), self.reach(), self.read(shape)
        if self.chance(0.3):
            where = self.choice([0, -1])
            yield f"pair = np.stack([{x}, {self.term(shape)}], axis={where})"
            yield self.update(
                a, self.choice([f"pair.mean(axis={where})", f"pair[{'..., ' * -where}1]"])
            )
        else:
            head, tail = x + _on(axis, _cut(r, 0)), a + _on(axis, self.choice([f"{-r}:", f":{r}"]))
            yield self.update(a, f"np.concatenate([{head}, {tail}], axis={axis})")

    def masked(self, a, shape):
        mask = self.constant("MASK", f"{self.noise(shape)} > {self.choice([0.0, 0.8])}")
        chosen = self.update(a, f"np.where({mask}, {self.term(shape)}, {a})")
        moved = self.update(f"{a}[{mask}]", f"np.sin({self.read(shape)}[{mask}])")
        yield self.choice([chosen, f"{a}[{mask}] = 0.25", moved])

    def flipped(self, a, shape):
        x, axis = self.read(shape), self.axis()
        x = self.choice([x + _on(axis, "::-1"), f"np.flip({x}, {axis})", f"np.flip({x})"])
        yield self.update(self.choice([a, a, a + _on(axis, "::-1")]), self.term(shape, x))

    def transposed(self, a, shape):
        corner = f"[{', '.join([f':{min(shape)}'] * self.ndim)}]" if len(set(shape)) > 1 else ""
        x = self.read(shape)
        square = self.update(a + corner, f"{x}{corner}.T")
        yield self.choice([square, self.update(a, f"np.roll({x}.T, 1, axis=0).T")])

    def strided(self, a, shape):
        axis, k = self.axis(), self.randint(2, 3)
        end = shape[axis] // k * k
        to, of = (_on(axis, f"{self.randrange(k)}:{end}:{k}") for _ in range(2))
        yield self.update(a + to, f"np.tanh({self.read(shape)}{of})")

    def flat(self, a, shape):
        r = self.choice([1, 2, shape[-1] if self.ndim > 1 else 3])
        yield f"flat = {a}.copy().reshape(-1)"  # Without a copy, aliasing would hang on layout.
        yield self.update(f"flat[{r}:]", f"{self.read(shape)}.ravel()[:{-r}]")
        yield f"{a}{'[...]' * self.in_place} = flat.reshape({shape})"

    def indexed(self, a, shape):
        x, axis = self.read(shape), self.axis()
        if self.chance(0.6):
            yield self.update(a + self.points(shape, 5, False), x + self.points(shape, 5, True))
        else:
            order = f"picks({self.randrange(10**6)}, {shape[axis]}, {shape[axis]}, True)"
            yield self.update(a, x + _on(axis, self.constant("INDEX", order)))

    def reduced(self, a, shape):
        x, axis = self.term(shape), self.axis()
        along = f"({x}, axis={axis}, keepdims=True)"
        means = [f"np.mean({x})", f"np.sum({x}) / {math.prod(shape)}", f"np.mean{along}"]
        yield self.update(a, self.choice([*means, f"np.sum{along} / {shape[axis]}"]))

    # The whole program

    def state(self):
        """Choose the fields. Returns u0, the line that unpacks u, and a form that packs it."""
        layout = self.choice(["array"] * 3 + ["tuple", "dict"] * 2 + ["first", "last"])
        names = ["u"] if layout == "array" else list("abc"[: self.choice([2, 2, 3])])
        self.shapes = dict.fromkeys(names, self.grid)
        self.in_place = self.chance(0.5 if layout in ("first", "last") else 0.1)
        if layout == "array":
            return self.noise(self.grid, -0.5), "", "{}"
        if layout in ("first", "last"):
            axis, k = -(layout == "last"), len(names)
            u0 = self.noise((*self.grid, k) if axis else (k, *self.grid), -0.5)
            parts = ", ".join(f"u[{'..., ' * -axis}{i}]" for i in range(k))
            pack = "u" if self.in_place else f"np.stack([{', '.join(['{}'] * k)}], axis={axis})"
            return u0, f"{', '.join(names)} = {parts}", pack
        if self.chance(0.35):  # A staggered grid.
            for i, name in enumerate(names[1:]):
                axis = i % self.ndim
                self.shapes[name] = _with(self.grid, axis, self.grid[axis] + self.choice([-1, 1]))
        starts = [self.noise(shape, -0.5) for shape in self.shapes.values()]
        if self.chance(0.3):
            self.extra = self.choice([(), (3,)])
            names, starts = [*names, "s"], [*starts, self.noise(self.extra)]
        if layout == "tuple":
            pack, parts = f"({', '.join(['{}'] * len(names))})", "u"
        else:
            pack = f"dict({', '.join(name + '={}' for name in names)})"
            parts = ", ".join(f'u["{name}"]' for name in names)
        return pack.format(*starts), f"{', '.join(names)} = {parts}", pack

    def measure(self, a, shape):
        line = a + _on(axis := self.axis(), self.choice([0, -1, self.randrange(shape[axis])]))
        options = [f"np.sum({a} ** 2)", f"np.mean({self.factor(shape)} * np.sin({a}))"]
        options += [f"np.sum(({a}{self.interior(shape)[0]} - 0.3) ** 2)"]
        options += [f"np.sum(({line} - 0.3) ** 2)", f"np.sin({a}{self.point(shape)})"]
        if self.chance(0.2):
            return f"np.sum(({a}{self.points(shape, 6, True)} - np.cos(at.t)) ** 2)"
        return self.choice(options)

    def program(self):
        u0, unpack, pack = self.state()
        fields, lines = dict(self.shapes), [unpack]
        names = list(fields)
        moving = names[:-1] if len(names) > 1 and self.chance(0.3) else names
        if self.chance(0.5) and pack != "u":
            lines += [f"{name} = {name}.copy()" for name in moving]
        exotic = self.choices(self.EXOTIC, k=self.choice([0, 0, 0, 0, 1, 1, 2]))
        kinds = ["shifts", *exotic, *self.choices(self.LOCAL, k=self.count)][: self.count + 1]
        for kind in self.sample(kinds, len(kinds)):
            name = self.choice(moving)
            lines += getattr(self, kind)(name, fields[name])
        if self.extra is not None:
            fed = self.choice([f"np.mean({names[0]})", names[0] + self.point(self.grid), "at.t"])
            lines += [f"s = 0.9 * s + 0.1 * np.sin({fed})"] * self.chance(0.8)
        results = list(names)
        if len(names) > 1 and fields["a"] == fields[names[-1]] and self.chance(0.3):
            results[0], results[-1] = results[-1], results[0]
        functions = {"step": [*lines, "return " + pack.format(*results, "s")]}
        for role in self.choice([["objective"], ["terminal"], ["objective", "terminal"]]):
            seen = [self.choice(moving), *(name for name in names if self.chance(0.3))]
            total = " + ".join(self.measure(name, fields[name]) for name in seen)
            scale = "at.dt * " if role == "objective" and self.chance(0.5) else ""
            functions[role] = [unpack, f"return {scale}({total})" if scale else f"return {total}"]
        code = ""
        for role, body in functions.items():
            code += f"\n\ndef {role}(u, p, at):" + "".join(f"\n    {line}" for line in body if line)
        # Options that were not chosen have left constants and parameters that nothing reads.
        text = [line for line in self.constants if line.split()[0] in code]
        text += [f"t = np.linspace(0, {self.steps / 16}, {self.steps + 1})", f"u0 = {u0}", "p = {"]
        text += [f'    "{key}": {value},' for key, value in self.p.items() if f'"{key}"' in code]
        return "\n".join([*text, "}"]) + code
