"""The array that a traced function is given. It behaves as NumPy's does, and records.

It has one of two forms. Most are views of a `Store` of nodes. The others are views of a plain
array, such as one from ``np.zeros`` or a captured table: these compute with NumPy itself until a
traced value is written to them.
"""

import inspect
import math
import operator
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from typing import Any, NoReturn

import numpy as np
from numpy.lib.stride_tricks import as_strided

from tapebraid._compiler.ir.graph import (
    CONSTANT,
    INPUT,
    Array,
    Node,
    Op,
    Shape,
    Speaks,
    Untraceable,
    constant,
    current,
)
from tapebraid._compiler.ir.picking import UNKNOWN_ORDER, Lens, Store, pick, positions
from tapebraid._numerics.factors import Factors
from tapebraid._vectors.own_types import Unusual
from tapebraid._vectors.static import has_own_meaning

Entry = Callable[..., Any]
FUNCTIONS: dict[Any, Entry] = {}
"""What to do in place of each function of NumPy. The modules in `operations` fill it."""

OTHER = "any other function"
"""The key for ``(function, *args, **kwargs)`` where `function` has no entry of its own."""

SHARING: set[Any] = set()
"""The functions that write to their first argument, or may give a view of it."""

COPYING: set[Any] = set()
"""The functions whose result is in C order if they are given ``order="C"``."""

KEEPING_ORDER: set[Any] = set()
"""The functions whose result is in C order if all their arguments are."""

NUMBERS = frozenset({bool, int, float, complex})
_MOST_OBJECTS = 4096


def implements(*functions: Any, sharing: bool = False) -> Callable[[Entry], Entry]:
    def register(implementation: Entry) -> Entry:
        FUNCTIONS.update(dict.fromkeys(functions, implementation))
        SHARING.update(functions if sharing else ())
        return implementation

    return register


class Partial:
    """A traced value that allows only some of what an array does, and says itself which."""

    __array_function__: Any


class Traced:
    """A number or an array in a trace.

    Attributes
    ----------
    scalar : bool
        It stands for a number, which unlike an array of shape () cannot be changed in place.
    weak : bool
        It stands for a Python number, which takes the precision of the array that it meets.
    lenient : bool
        It is weak, and comes from u or p. Where Python's arithmetic on it fails, the function is
        called again with NumPy's scalars. So an error matters only if the function may catch it.
    exact : bool
        Its `layout` is that of the array that it stands for. If not, there is no telling whether
        NumPy would reshape it to a view or to a copy.
    """

    __slots__ = (
        "_last",
        "_shape",
        "_store",
        "_view",
        "dtype",
        "exact",
        "lenient",
        "scalar",
        "weak",
    )
    __array_priority__ = 1000.0
    _trace = True
    """By this name, trees tell a traced number from a setting."""

    def __init__(self, store: Store | None, view: Any = None, exact: bool = True) -> None:
        """`view` is the plain array if there is no `store`; else places in it, or None for all."""
        self._store, self._view = store, view
        self._shape: Shape = (store if view is None else view).shape  # type: ignore[union-attr]
        self.dtype: Any = (view if store is None else store).dtype
        self.scalar = self.weak = self.lenient = False
        self.exact = exact
        self._last: tuple[int, Node] | None = None
        """The count of writes when this view of a store was last read, and what it held."""

    # Reading and writing

    def _located(self) -> tuple[Store | None, Any]:
        """The store that holds its entries, if one does, and where."""
        if self._store is None and (trace := current.get(None)) and trace.overlays:
            overlay = trace.overlays.get(id(_base(self._view)))
            if overlay is not None:
                return overlay[1], _places_in(overlay[0], self._view)
        return self._store, self._view

    @property
    def node(self) -> Node:
        """What it holds now."""
        if self._store is None:
            store, view = self._located()
            return constant(view) if store is None else store.read(view)
        if self._view is None or (trace := current.get(None)) is None:
            return self._store.read(self._view)
        if self._last is None or self._last[0] != trace.writes:
            self._last = trace.writes, self._store.read(self._view)
        return self._last[1]

    @property
    def varies(self) -> bool:
        """Whether it holds anything but constants."""
        is_stored = self._store is not None or self._located()[0] is not None
        return is_stored and self.node.op is not CONSTANT

    def write(self, key: Any, node: Node) -> None:
        """``self[key] = node``, for a constant `key` and a node of the right dtype."""
        store, places = self._located()
        if trace := current.get(None):
            trace.writes += 1
        if self._store is None and not self._view.flags.writeable:
            raise ValueError("assignment destination is read-only")
        if store is None:
            base = self._before_writing()
            if node.op is CONSTANT:
                self._view[key] = node.value
                return
            places, store = _places_in(base, places), _overlay(base)
        if places is None and key is not Ellipsis:
            places = positions(self.shape)
        store.write(None if places is None else places[key], node)

    def _before_writing(self) -> Any:
        """Note what a plain array holds, if it outlasts the call. Returns its base."""
        base, trace = _base(self._view), current.get(None)
        if trace and id(base) in trace.captured and id(base) not in trace.originals:
            trace.originals[id(base)] = base.copy("K")
        return base

    @property
    def is_captured(self) -> bool:
        return self._store is None and id(_base(self._view)) in current.get().captured

    @property
    def memory(self) -> int:
        """The same number for all views of one array."""
        if self._store is None:
            return id(_base(self._view))
        return id(self._store) if self._store.family is None else self._store.family.memory

    @property
    def layout(self) -> Any:
        """A plain array whose entries lie in memory as its own do."""
        return positions(self.shape) if self._view is None else self._view

    def view_or_copy(self, function: Callable[[Any], Any], *, exact: bool) -> "Traced":
        """`rearranged`, where only the order in memory would tell if NumPy gives a view."""
        node, whole = node_of(self.rearranged(function)), self
        while isinstance(whole._store, Lens):
            whole = whole._store.whole
        if not whole.is_captured:
            store = whole._located()[0] or _overlay(_base(whole._view))
            return Traced(store.twin(node, whole.memory), None, exact)
        before = self.node

        def unchanged(now: Node) -> Node:
            if now is not before:
                raise Untraceable(UNKNOWN_ORDER)
            return node

        def refuse(new: Node) -> None:
            raise Untraceable(UNKNOWN_ORDER)

        return Traced(Lens(lambda: unchanged(self.node), refuse, whole), None, exact)

    def rearranged(self, function: Callable[[Any], Any]) -> Any:
        """What `function` makes of it by moving entries: a view wherever NumPy gives one."""
        store, view = self._located()
        if self._store is None and (store is None or _is_view(function(self._view), self._view)):
            result = wrap(function(self._view))
            for part in () if self.exact else _arrays(result):
                part.exact = part.ndim < 2 and not _is_view(part._view, self._view)
            return result
        assert store is not None
        view = positions(self.shape) if view is None else view

        def convert(places: Any) -> Any:
            if not self.scalar and _is_view(places, view):
                return Traced(store, places, self.exact)
            new = traced(store.read(places))
            if places.ndim > 1:
                new.exact = self.exact and places.flags.c_contiguous
            return new

        moved = function(view)
        if isinstance(moved, (list, tuple)):
            return type(moved)(map(convert, moved))
        return convert(moved)

    def __getitem__(self, key: Any) -> Any:
        if type(key) is int and self._store is not None and len(self._shape) == 1:
            view = positions(self._shape) if self._view is None else self._view
            return traced(self._store.entry(int(view[key])))
        if type(key) not in (int, slice) and not is_plain(key := plain(key)):
            return FUNCTIONS[operator.getitem](self, key)
        return self.rearranged(lambda array: array[key])

    def __setitem__(self, key: Any, value: Any) -> None:
        if self.scalar:
            raise TypeError("A number does not support item assignment")
        FUNCTIONS[operator.setitem](self, plain(key), value)

    # NumPy's protocols

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        result = FUNCTIONS[np.ufunc](ufunc, method, *inputs, **options)
        if "out" in options:
            return result
        return laid_out(result, (*inputs, *options.values()) if options else inputs)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return call(function, *args, **kwargs)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        if (value := plain(self)) is not self:
            return np.array(value, dtype) if copy else np.asarray(value, dtype)
        # SciPy's sparse matrices leave a product to the other side if it is not an array.
        aloof = sys._getframe(1).f_globals.get("__name__", "").startswith("scipy.sparse._")
        if dtype not in (None, object) or (self.size > _MOST_OBJECTS and not aloof):
            raise Untraceable(
                "a traced value was handed to code that needs plain numbers, such as a compiled "
                "library, or was written to an array that such code made. Use NumPy and tb.linalg "
                "for what depends on u or p, or give the function an adjoint with def_adjoint"
            )
        objects = np.empty(() if aloof else self.shape, object)
        for index in np.ndindex(objects.shape):
            objects[index] = self[index] if index else self
        return objects

    # Attributes and methods

    @property
    def shape(self) -> Shape:
        return self._shape

    @shape.setter
    def shape(self, shape: Any) -> None:
        new = self.reshape(shape)
        self._store, self._view, self._shape, self._last = new._store, new._view, new.shape, None
        self.exact = new.exact

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("len() of unsized object")
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return FUNCTIONS[getattr](self, name)

    def __copy__(self) -> Any:
        return self if self.scalar else call(np.copy, self)

    def __deepcopy__(self, memo: Any) -> Any:
        return self.__copy__()

    # Python numbers

    def __bool__(self) -> bool:
        node = self.node
        if node.value is not None:
            return bool(node.value)
        if self.size != 1:
            return bool(np.empty(self.shape, bool))
        decide = current.get().decide
        assert decide is not None
        return decide(
            node_of(np.reshape(self if self.dtype == bool else np.not_equal(self, 0), ()))
        )

    def _number(self, convert: Callable[[Any], Any], *, smooth: bool) -> Any:
        node = self.node
        if node.value is None or (smooth and node.op is not CONSTANT):
            self._refuse()
        return convert(node.value[()])

    def _refuse(self) -> NoReturn:
        if self.node.value is None:
            raise Untraceable(
                "it needs the value of something that changes from step to step, as a count, a "
                "slice, a key or an argument of compiled code. Look values up in NumPy arrays, "
                "and choose with np.where"
            )
        raise Untraceable(
            "a value that depends on u or p was turned into a plain number, as compiled code or "
            "a cache needs, which would lose its derivative. Use NumPy, tb.linalg and tb.root for "
            "such values, or give the function an adjoint with def_adjoint"
        )

    def __float__(self) -> float:
        return float(self._number(float, smooth=True))

    def __complex__(self) -> complex:
        return complex(self._number(complex, smooth=True))

    def __hash__(self) -> int:
        return int(self._number(hash, smooth=True))

    def __int__(self) -> int:
        return int(self._number(int, smooth=False))

    def __index__(self) -> int:
        if self.shape or self.dtype.kind not in "iu":
            raise TypeError(f"A {self.dtype} of shape {self.shape} cannot be used as an integer")
        return int(self)

    def __round__(self, digits: int | None = None) -> Any:
        return FUNCTIONS[round](self, digits)

    def __repr__(self) -> str:
        return self.__format__("")

    def __format__(self, spec: str) -> str:
        if (value := self.node.value) is not None:
            return format(value[()], spec)
        if current.get(None) is not None:
            raise Speaks("it turns a value that changes from step to step into text")
        return f"<traced {self.dtype}{list(self.shape)}>"

    def __divmod__(self, other: Any) -> Any:
        return operator.floordiv(self, other), operator.mod(self, other)

    def __rdivmod__(self, other: Any) -> Any:
        return operator.floordiv(other, self), operator.mod(other, self)

    # The operators are added below.
    __add__: Any
    __sub__: Any
    __mul__: Any
    __neg__: Any
    __truediv__: Any
    __matmul__: Any
    __rmul__: Any
    __and__: Any
    __invert__: Any
    __lt__: Any
    __ge__: Any


def _add_operator(name: str, ufunc: Any, *, reflects: bool = True) -> None:
    def forward(*operands: Any) -> Any:
        return laid_out(FUNCTIONS[operator](ufunc, *operands), operands)

    def reflected(self: Traced, other: Any) -> Any:
        return forward(other, self)

    def in_place(self: Traced, other: Any) -> Any:
        return forward(self, other) if self.scalar else ufunc(self, other, out=(self,))

    setattr(Traced, f"__{name}__", forward)
    if reflects:
        setattr(Traced, f"__r{name}__", reflected)
        setattr(Traced, f"__i{name}__", in_place)


_BINARY = """add:add sub:subtract mul:multiply truediv:divide floordiv:floor_divide mod:remainder
pow:power matmul:matmul and:bitwise_and or:bitwise_or xor:bitwise_xor lshift:left_shift
rshift:right_shift"""
_OTHERS = """lt:less le:less_equal gt:greater ge:greater_equal eq:equal ne:not_equal neg:negative
pos:positive abs:absolute invert:invert"""
for _pair in _BINARY.split() + _OTHERS.split():
    _name, _ufunc = _pair.split(":")
    _add_operator(_name, getattr(np, _ufunc), reflects=_pair in _BINARY)


def _add_assignable(name: str) -> None:
    def get(self: Traced) -> Any:
        return FUNCTIONS[getattr](self, name)

    setattr(Traced, name, property(get, lambda self, value: get(self).__setitem__(..., value)))


for _name in ("real", "imag", "flat"):
    _add_assignable(_name)


def _base(array: Any) -> Any:
    while isinstance(array.base, np.ndarray):
        array = array.base
    return array


def _overlay(base: Any) -> Store:
    """From now on, a store holds the entries of this plain array."""
    if id(base) in current.get().exposed:
        raise Untraceable(
            "it writes a traced value to an array that comes from code which is not traced. Take "
            "a copy of that array with np.array first"
        )
    store = Store(constant(base.ravel("K")))
    current.get().overlays[id(base)] = base, store
    return store


def expose(values: Sequence[Any]) -> None:
    """Note the plain arrays among what the function has passed to a library."""
    for base in (_base(x) for x in values if type(x) is np.ndarray):
        current.get().exposed[id(base)] = base


def _is_view(result: Any, array: Any) -> bool:
    if isinstance(result, (list, tuple)):
        return all(_is_view(part, array) for part in result)
    return type(result) is np.ndarray and np.may_share_memory(result, array)


def _places_in(base: Any, view: Any) -> Any:
    """Where in the memory of `base` each entry of `view` lies."""
    if not base.flags.forc or base.dtype != view.dtype:
        raise Untraceable("it writes to an array that shares memory with one of another layout")
    start = (view.ctypes.data - base.ctypes.data) // base.itemsize
    strides = [stride // base.itemsize * 8 for stride in view.strides]
    return as_strided(positions((base.size,))[start:], view.shape, strides, writeable=False)


# Order in memory


def _arrays(value: Any) -> list[Traced]:
    if isinstance(value, (tuple, list)):
        return [x for item in value for x in _arrays(item)]
    return [value] if type(value) is Traced and value._shape else []


def is_in_rows(x: Any) -> bool:
    """Whether nothing in the argument `x` makes NumPy depart from C order."""
    if type(x) is Traced:
        if len(x._shape) < 2:
            return True
        if not x.exact or x._view is None:
            return x.exact
        x = x._view
    if isinstance(x, np.ndarray):
        if x.flags.c_contiguous:
            return True
        strides = [abs(stride) for stride, n in zip(x.strides, x.shape, strict=True) if n > 1]
        return strides == sorted(strides, reverse=True)
    if isinstance(x, (tuple, list)):
        return all(map(is_in_rows, x))
    if isinstance(x, str):
        return x not in ("F", "f")
    return isinstance(x, type) or len(getattr(x, "shape", ())) < 2


def laid_out(result: Any, given: Sequence[Any], keeps_order: bool = True) -> Any:
    """Note whether the layout of a new `result` is the one that NumPy makes of `given`."""
    if type(result) is not Traced:
        for part in _arrays(result):
            laid_out(part, given, keeps_order)
        return result
    view = result._view
    if view is None and len(result._shape) < 2:
        return result
    if result._store is None and all(x.exact and not x._located()[0] for x in _arrays(given)):
        return result  # NumPy itself has made it
    for x in given:
        if x is result:
            return result
        keeps_order = keeps_order and (type(x) in NUMBERS or is_in_rows(x))
    result.exact = (keeps_order or len(result._shape) < 2) and (
        view is None or view.flags.c_contiguous
    )
    return result


# Between plain values, traced ones and nodes


def traced(node: Node, *, weak: bool = False) -> Any:
    """`node` as the function should see it."""
    if node.op is CONSTANT:
        if node.shape:
            return Traced(None, node.value.copy(), len(node.shape) < 2)
        return node.value.item() if weak else node.value[()]
    result = Traced(Store(node), None, len(node.shape) < 2 or node.op is INPUT)
    result.scalar, result.weak = not node.shape, weak
    return result


def wrap(value: Any, *, captured: bool = False) -> Any:
    """A result of NumPy, with its arrays ready to be written to or indexed by traced values."""
    kind = type(value)
    if kind is np.ndarray and value.dtype.kind in "biufc":
        if captured:
            base = _base(value)
            current.get().captured[id(base)] = base
        return Traced(None, value)
    if kind is tuple or kind is list:
        return kind([wrap(item) for item in value])
    return kind(*map(wrap, value)) if hasattr(kind, "_fields") else value


def plain(value: Any) -> Any:
    """`value`, with what is constant in it as plain NumPy."""
    kind = type(value)
    if kind is Traced:
        store, view = value._located()
        if store is None:
            return view
        node = value.node
        return node.value.copy() if node.op is CONSTANT else value
    if kind is tuple or isinstance(value, list):
        items = [plain(item) for item in value]
        if not all(map(operator.is_, items, value)):
            return tuple(items) if kind is tuple else items
    return value


def as_python(x: Array) -> Array:
    """The one entry of `x`, as a Python number would be."""
    return traced(node_of(np.reshape(x, ()) if np.ndim(x) else x), weak=True)


def values_of(tree: Any) -> Any:
    """`tree` with plain copies in place of its traced values. `LookupError` if one has no value."""
    if type(tree) is Traced:
        if (value := tree.node.value) is None:
            raise LookupError("a traced value is symbolic")
        return value.item() if tree.weak else value[()] if tree.scalar else value.copy()
    if isinstance(tree, dict):
        return {key: values_of(item) for key, item in tree.items()}
    if isinstance(tree, (tuple, list)):
        items = map(values_of, tree)
        return type(tree)(*items) if hasattr(tree, "_fields") else type(tree)(items)
    return tree if is_plain(tree) else values_of(as_array(tree))


def is_plain(value: Any) -> bool:
    """Whether `value`, which has been through `plain`, holds nothing traced."""
    if isinstance(value, (tuple, list)):
        return all(map(is_plain, value))
    if type(value) is np.ndarray and value.dtype.hasobject:
        return all(map(is_plain, value.flat))
    return not isinstance(value, (Traced, Partial))


def is_weak(value: Any) -> bool:
    """Whether `value` is a Python number, or stands for one."""
    return value.weak if type(value) is Traced else type(value) in NUMBERS


def call(function: Any, /, *args: Any, **kwargs: Any) -> Any:
    """A function of NumPy or of another library, on arguments that may be traced."""
    try:
        known = FUNCTIONS.get(function)
    except TypeError:  # it has no hash
        known = None
    i = _position_of_out(function) if known and len(args) > 2 else len(args)
    if i < len(args) and args[i] is not None:
        later = (None, *args[i + 1 :]) if args[i + 1 :] else ()
        return assigned(args[i], call(function, *args[:i], *later, **kwargs))
    if type(kwargs.get("out")) is Traced:
        return assigned(kwargs.pop("out"), call(function, *args, **kwargs))
    if not (known and function in SHARING and args and type(args[0]) is Traced):
        bare, options = plain(args), {key: plain(value) for key, value in kwargs.items()}
        if is_plain(bare) and is_plain(list(options.values())):
            return _made_by(known and function, wrap(function(*bare, **options)), args, kwargs)
    out = kwargs.pop("out", None)
    kwargs = {key: x for key, x in kwargs.items() if x is not _NOT_GIVEN}
    for x in args:
        if isinstance(x, Partial):
            return x.__array_function__(function, (), args, kwargs)
    result = by_entry(known, args, kwargs) if known else NotImplemented
    if result is NotImplemented:
        result = FUNCTIONS[OTHER](function, *args, **kwargs)
    elif function not in SHARING:
        result = _made_by(function, result, args, kwargs)
    return result if out is None else assigned(out, result)


def _made_by(function: Any, result: Any, args: Any, kwargs: Any) -> Any:
    if function in COPYING and kwargs.get("order") == "C" and type(result) is Traced:
        result.exact = result.exact or result.layout.flags.c_contiguous
        return result
    return laid_out(result, (*args, *kwargs.values()), function in KEEPING_ORDER)


def by_entry(entry: Entry, args: Any, kwargs: Any) -> Any:
    try:
        return entry(*args, **kwargs)
    except TypeError as error:
        if error.__traceback__ is None or error.__traceback__.tb_next:
            raise
        return NotImplemented  # it does not take these arguments


_NOT_GIVEN = inspect.signature(np.sum).parameters["keepdims"].default


@cache
def _position_of_out(function: Any) -> int:
    with suppress(ValueError, KeyError):
        parameters = inspect.signature(function).parameters
        if parameters["out"].kind is not inspect.Parameter.KEYWORD_ONLY:
            return list(parameters).index("out")
    return sys.maxsize


def assigned(out: Any, value: Array) -> Any:
    if type(out) is np.ndarray and is_plain(bare := plain(value)):
        value = bare
    elif type(out) is not Traced:
        raise Untraceable(
            "it writes a traced value to an array that comes from code which is not traced. Write "
            "`a = a + b` for `a += b`, and leave out `out=`"
        )
    out[...] = value
    return out


def node_of(value: Any) -> Node:
    """The node for a traced or plain value, or for a list of these."""
    if type(value) is Traced:
        return value.node
    if type(value) is np.ndarray and not value.dtype.hasobject:
        return Traced(None, value).node
    if not is_plain(value):
        return node_of(FUNCTIONS[np.array](value))
    node = constant(value)
    if node.dtype.kind not in "biufc" and not isinstance(node.value[()], Factors):
        raise TypeError(f"Expected numbers, not a {type(value).__name__}")
    return node


def as_array(value: Any) -> Array:
    """`value` as something with a shape and a dtype."""
    if type(value) is Traced:
        return value
    if type(value) is not np.ndarray and has_own_meaning(value):
        _note_lookalike(value)
    return np.asarray(value) if is_plain(value) else FUNCTIONS[np.array](value)


def _note_lookalike(value: Any) -> None:
    """A table is taken for its numbers, which the function itself has to bear out."""
    trace, found = current.get(), Unusual.of(value, "x")
    if not any(known.type_name == found.type_name for known in trace.lookalikes):
        trace.lookalikes[found] = None
    if isinstance(value, (np.matrix, np.ma.MaskedArray)):
        raise Untraceable(f"it computes with a {found.type_name}. Use an ordinary array")


def bind(op: Op, operands: Sequence[Array], shape: Shape, dtype: Any) -> Array:
    """Record `op`, or just compute it if no operand is traced."""
    if Traced in map(type, operands):
        return watched(traced(op.make([node_of(x) for x in operands], shape, np.dtype(dtype))))
    return op.on_point(*map(np.asarray, operands))


def picked(sources: Sequence[Array | None], codes: Any, dtype: Any) -> Array:
    """`pick` on arrays."""
    nodes = [None if x is None else node_of(x) for x in sources]
    node = pick(nodes, codes, dtype)
    return traced(node) if Traced in map(type, sources) else node.value


def require(condition: Array) -> None:
    """Where `condition` fails, compiled code leaves the step to the function itself."""
    if (trace := current.get()).symbolic:
        trace.faults.append(np.logical_not(np.all(condition)))


def flagged_errors() -> set[str]:
    """The kinds of floating-point error that the user's function has asked to be told of.

    Only a trace for all calls has to look out for them. On values, NumPy does that itself.
    """
    trace = current.get(None)
    if trace is None or not (trace.symbolic and trace.is_users):
        return set()
    return {kind for kind, action in np.geterr().items() if action != "ignore"}


def watched(result: Array) -> Array:
    """`result`. Where it shows an error that `np.errstate` asks for, the function is called."""
    if (kinds := flagged_errors()) and result.dtype.kind in "fc":
        if kinds & {"divide", "over"}:
            require(~np.isinf(result))
        if "invalid" in kinds:
            require(~np.isnan(result))
    return result
