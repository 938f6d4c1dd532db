"""The array that a traced function is given. It behaves as NumPy's does, and records what is done.

It has one of two forms. Most are views of a `Store` of nodes. The others wrap a plain array, such
as one from ``np.zeros`` or a global table. Those compute with NumPy itself until a traced value is
written to them, which gives them an overlay.
"""

import math
import operator
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from tapebraid._compiler.array.dispatch import ANY_FUNCTION, FUNCTIONS
from tapebraid._compiler.array.node_cache import NodeCache, forget_cached_nodes, node_cache
from tapebraid._compiler.array.places import (
    along,
    base_of,
    indexed_places,
    is_blank,
    is_view,
    layout_in,
    layout_of,
    moved_places,
    places_of,
)
from tapebraid._compiler.array.store import UNKNOWN_ORDER, Lens, Store, new_overlay
from tapebraid._compiler.ir.core import CONSTANT, INPUT, Node, constant
from tapebraid._compiler.ir.recording import HasSideEffect, NeedsValue, Untraceable, current
from tapebraid._compiler.ir.types import NDArray, Shape
from tapebraid._numerics.factors import Factors

NUMBERS = frozenset({bool, int, float, complex})
_MOST_OBJECTS = 4096
"""The most entries with which a traced array may become a NumPy array of traced numbers."""
_new = object.__new__


class PartialArray:
    """The base of traced values that allow only some operations of an array.

    Functions that are called on one go to its own `__array_function__`, and not to the table.
    """

    __array_function__: Any

    def if_constant(self) -> Any:
        """The plain value that it stands for, if that is known to be constant; else itself."""
        return self


class Traced:
    """A number or an array in a trace.

    Attributes
    ----------
    scalar : bool
        It stands for a number, which unlike an array of shape () cannot be changed in place.
    weak : bool
        It stands for a Python number, which takes the precision of the array that it meets.
    lenient : bool
        It is a weak argument of the function, or is computed from one. Where Python's arithmetic
        on it raises an error, the caller tries again with NumPy's scalars, which give inf or NaN.
        So a trace need not guard against that error, unless the function may catch it.
    layout_known : bool
        Its `layout` is that of the array that it stands for. If not, there is no telling whether
        NumPy would reshape it to a view or to a copy.
    """

    __slots__ = (
        "_cut_from",
        "_last",
        "_node",
        "_shape",
        "_store",
        "_view",
        "dtype",
        "layout_known",
        "lenient",
        "scalar",
        "weak",
    )
    __array_priority__ = 1000.0
    _trace = True
    """Code that flattens trees looks for this name, to tell a traced number from a static leaf."""

    def __init__(self, store: Store | None, view: Any = None, layout_known: bool = True) -> None:
        """With a `store`, `view` is the layout of its entries there, or None for all of them.

        Without a store, `view` is the plain array to wrap.
        """
        self._store, self._view = store, view
        self._shape: Shape = (store if view is None else view).shape  # type: ignore[union-attr]
        self.dtype: Any = (view if store is None else store).dtype
        self.scalar = self.weak = self.lenient = False
        self.layout_known = layout_known
        self._last: tuple[int, Node] | None = None
        """The node that this view last read, with the recording's count of writes at that time."""
        self._node: Node | None = None
        """In an eager trace, its node while the `NodeCache` vouches for that. It has a value."""
        self._cut_from: tuple[Traced, Any] | None = None
        """An array and a basic key, if it is that view and has not looked up its store yet."""

    # Reading and writing

    def _located(self) -> tuple[Store | None, Any]:
        """The store that holds its entries and their layout, or None and the plain array."""
        if self._store is None and (trace := current.get(None)) and trace.overlays:
            overlay = trace.overlays.get(id(base_of(self._view)))
            if overlay is not None:
                return overlay[1], layout_in(overlay[0], self._view)
        return self._store, self._view

    @property
    def node(self) -> Node:
        """The node for the entries that it holds at this moment."""
        if self._node is not None:
            return self._node
        if self._store is None:
            store, view = self._located()
            return constant(view) if store is None else store.read(places_of(view))
        if self._view is None:
            return self._store.read(None)
        if (trace := current.get(None)) is None:
            return self._store.read(places_of(self._view))
        if self._last is None or self._last[0] != trace.writes:
            self._last = trace.writes, self._store.read(places_of(self._view))
        return self._last[1]

    @property
    def varies(self) -> bool:
        """Whether its node is anything but a constant."""
        if self._node is not None:
            return True
        is_stored = self._store is not None or self._located()[0] is not None
        return is_stored and self.node.op is not CONSTANT

    def write(self, key: Any, node: Node) -> None:
        """``self[key] = node``, for a constant `key` and a node of the right dtype."""
        store, places = self._located()
        forget_cached_nodes()
        if trace := current.get(None):
            trace.writes += 1
        if self._store is None and not self._view.flags.writeable:
            raise ValueError("assignment destination is read-only")
        if store is None:
            base = self._before_writing()
            if node.op is CONSTANT:
                self._view[key] = node.value
                return
            places, store = layout_in(base, places), new_overlay(base)
        if places is None and key is not Ellipsis:
            places = layout_of(self.shape)
        store.write(None if places is None else indexed_places(places, key), node)

    def _before_writing(self) -> Any:
        """Back up a plain array that outlasts the call. Returns the array that owns its memory."""
        base, trace = base_of(self._view), current.get(None)
        if trace and id(base) in trace.captured and id(base) not in trace.originals:
            trace.originals[id(base)] = base.copy("K")
        return base

    @property
    def is_captured(self) -> bool:
        """Whether it is a view of a plain array that outlasts the call, such as a global."""
        return self._store is None and id(base_of(self._view)) in current.get().captured

    @property
    def memory(self) -> int:
        """A number that identifies its memory, and so is the same for all views of one array."""
        return id(base_of(self._view) if self._store is None else self._store)

    @property
    def layout(self) -> Any:
        """A plain array whose entries lie in memory as its own do."""
        return layout_of(self.shape) if self._view is None else self._view

    def view_or_copy(self, function: Callable[[Any], Any], *, layout_known: bool) -> "Traced":
        """Like `rearranged`, for a result that NumPy might make either a view or a copy.

        The result can be read. If one of the two arrays is written to and the other is then used,
        the trace is refused.
        """
        node, whole = node_of(self.rearranged(function)), self
        while isinstance(whole._store, Lens):
            whole = whole._store.whole
        if not whole.is_captured:
            store = whole._located()[0] or new_overlay(base_of(whole._view))
            return Traced(store.possible_view(node), None, layout_known)
        before = self.node

        def unchanged(now: Node) -> Node:
            if now is not before:
                raise Untraceable(UNKNOWN_ORDER)
            return node

        def refuse(new: Node) -> None:
            raise Untraceable(UNKNOWN_ORDER)

        return Traced(Lens(lambda: unchanged(self.node), refuse, whole), None, layout_known)

    def rearranged(self, function: Callable[[Any], Any], key: Any = None) -> Any:
        """Apply a `function` that only moves entries, such as a slice or a transpose.

        The function is run on the layout. The result is a view wherever NumPy gives one. If the
        function is an indexing, `key` holds its items.
        """
        store, view = self._located()
        if self._store is None and (store is None or is_view(function(self._view), self._view)):
            result = wrap(function(self._view))
            for part in () if self.layout_known else arrays_in(result):
                part.layout_known = part.ndim < 2 and not is_view(part._view, self._view)
            return result
        assert store is not None
        view = layout_of(self.shape) if view is None else view

        def convert(moved: Any) -> Any:
            if not self.scalar and is_view(moved, view):
                return Traced(store, moved, self.layout_known)
            if not is_blank(view) or not moved.size:
                new = traced(store.read(moved.astype(np.int64, copy=False)))
            elif key is not None:
                new = traced(store.read(indexed_places(view, key)))
            elif is_view(dense := function(layout := layout_of(self.shape)), layout):
                # It would be a view of a contiguous copy, as a reshaped slice is.
                new = traced(Store(self.node).read(places_of(dense)))
            else:
                new = traced(store.read(moved_places(view, function)))
            if moved.ndim > 1:
                new.layout_known = self.layout_known and moved.flags.c_contiguous
            return new

        found = function(view)
        if isinstance(found, (list, tuple)):
            return type(found)(map(convert, found))
        return convert(found)

    def taken(self, index: NDArray, axis: int) -> Any:
        """``np.take(self, index, axis)``, in pieces if the constant `index` is a few even runs."""
        store, view = self._located()
        picked = (
            None
            if store is None
            else along(layout_of(self.shape) if view is None else view, axis, index)
        )
        if store is None or picked is None:
            return self[(slice(None),) * axis + (index,)]
        return traced(store.read(picked))

    def __getitem__(self, key: Any) -> Any:
        is_entry = type(key) is int and len(self._shape) == 1
        if is_entry and self._store is not None and not is_blank(view := self.layout):
            return traced(self._store.entry(int(view[key])))
        if type(key) is not int and not is_plain(key := plain(key)):
            return FUNCTIONS[operator.getitem](self, key)
        return self.rearranged(lambda array: array[key], key if type(key) is tuple else (key,))

    def __setitem__(self, key: Any, value: Any) -> None:
        if self.scalar:
            raise TypeError("A number does not support item assignment")
        FUNCTIONS[operator.setitem](self, plain(key), value)

    # NumPy's protocols

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return FUNCTIONS[np.ufunc](ufunc, method, *inputs, **options)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return FUNCTIONS[ANY_FUNCTION](function, *args, **kwargs)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        if (value := plain(self)) is not self:
            return np.array(value, dtype) if copy else np.asarray(value, dtype)
        # A sparse matrix of SciPy converts the other operand of a product. If that gives a single
        # object, it leaves the product to the operand's own method, which is what we need.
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
        forget_cached_nodes()
        self._store, self._view, self._shape, self._last = new._store, new._view, new.shape, None
        self.layout_known, self._node = new.layout_known, None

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

    def __contains__(self, value: Any) -> bool:
        return bool(np.any(self == value))

    def __getattr__(self, name: str) -> Any:
        # Most arrays of an eager trace are only read, so their stores are found when needed.
        if name in ("_store", "_view") and self._cut_from is not None:
            whole, key = self._cut_from
            self._store, self._view, self._cut_from = whole._store, whole.layout[key], None
            return getattr(self, name)
        if name == "_store" and self._node is not None:
            self._store = Store(self._node)
            if (cache := node_cache.get()) is not None:
                cache.arrays.append(self)
            else:
                self._node = None
            return self._store
        if name.startswith("_"):
            raise AttributeError(name)
        return FUNCTIONS[getattr](self, name)

    def __copy__(self) -> Any:
        return self if self.scalar else FUNCTIONS[ANY_FUNCTION](np.copy, self)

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
        return decide(np.reshape(self if self.dtype == bool else np.not_equal(self, 0), ()))

    def _number(self, convert: Callable[[Any], Any], *, smooth: bool) -> Any:
        """Convert its value to a Python number, if it has one and no derivative is lost.

        A `smooth` conversion such as `float` would lose the derivative. One such as `int` has none.
        """
        node = self.node
        if node.value is None:
            raise NeedsValue(
                "it needs the value of something that changes from step to step, as a count, a "
                "slice, a key or an argument of compiled code. Look values up in NumPy arrays, "
                "and choose with np.where"
            )
        if smooth and node.op is not CONSTANT:
            raise Untraceable(
                "a value that depends on u or p was turned into a plain number, as compiled code "
                "or a cache needs, which would lose its derivative. Use NumPy, tb.linalg and "
                "tb.root for such values, or give the function an adjoint with def_adjoint"
            )
        return convert(node.value[()])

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
            raise HasSideEffect("it turns a value that changes from step to step into text")
        return f"<traced {self.dtype}{list(self.shape)}>"

    def __divmod__(self, other: Any) -> Any:
        return operator.floordiv(self, other), operator.mod(self, other)

    def __rdivmod__(self, other: Any) -> Any:
        return operator.floordiv(other, self), operator.mod(other, self)

    # The operators are added below. Only those that typed code applies to a `Traced` are declared.
    __lt__: Any


def _add_operator(name: str, ufunc: np.ufunc, *, reflects: bool = True) -> None:
    """Give `Traced` the operator `name`. With `reflects`, add the reflected and in-place forms."""

    def forward(*operands: Any) -> Any:
        return FUNCTIONS[operator](ufunc, *operands)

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
    """Add an attribute that can be assigned to, as in ``z.real = x``."""

    def get(self: Traced) -> Any:
        return FUNCTIONS[getattr](self, name)

    setattr(Traced, name, property(get, lambda self, value: get(self).__setitem__(..., value)))


for _name in ("real", "imag", "flat"):
    _add_assignable(_name)


def arrays_in(value: Any) -> list[Traced]:
    """The traced arrays with at least one axis in `value`, which may be a nested list."""
    if isinstance(value, (tuple, list)):
        return [x for item in value for x in arrays_in(item)]
    return [value] if type(value) is Traced and value._shape else []


# Between plain values, traced ones and nodes


def traced(node: Node, *, weak: bool = False) -> Any:
    """`node` as the function should see it: a `Traced`, or a number for a constant number."""
    if node.op is CONSTANT:
        if node.shape:
            return Traced(None, node.value.copy(), len(node.shape) < 2)
        return node.value.item() if weak else node.value[()]
    result = Traced(Store(node), None, len(node.shape) < 2 or node.op is INPUT)
    result.scalar, result.weak = not node.shape, weak
    return result


def valued(node: Node, weak: bool = False) -> Traced:
    """A quicker `traced`, for an inexact node of an eager trace that is no constant."""
    x = _new(Traced)
    x._node, x.dtype, x.weak = node, node.dtype, weak
    x._shape = shape = node.shape
    x._view = x._last = x._cut_from = None
    x.scalar, x.lenient, x.layout_known = not shape, False, True
    return x


def valued_view(node: Node, whole: Traced, key: Any, cache: NodeCache) -> Traced:
    """Like `valued`, for the view ``whole[key]``. The `node` is what it holds now."""
    if whole._cut_from and whole._cut_from[0]._cut_from:
        whole._located()  # A long chain of views would later be resolved by a deep recursion.
    x = _new(Traced)
    x._node, x._cut_from, x.dtype, x._shape = node, (whole, key), node.dtype, node.shape
    x._last, x.layout_known = None, whole.layout_known
    x.scalar = x.weak = x.lenient = False
    cache.arrays.append(x)
    return x


def wrap(value: Any, *, captured: bool = False) -> Any:
    """Wrap the plain arrays in `value`, so that they can take traced values and traced indices.

    `captured` says that the array outlasts the call.
    """
    kind = type(value)
    if kind is np.ndarray and value.dtype.kind in "biufc":
        if captured:
            base = base_of(value)
            current.get().captured[id(base)] = base
        return Traced(None, value)
    if kind is tuple or kind is list:
        return kind([wrap(item) for item in value])
    return kind(*map(wrap, value)) if hasattr(kind, "_fields") else value


def plain(value: Any) -> Any:
    """`value` with each `Traced` that holds only constants replaced by a NumPy array."""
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
    return value.if_constant() if issubclass(kind, PartialArray) else value


def is_plain(value: Any) -> bool:
    """Whether `value`, which has been through `plain`, holds nothing traced."""
    if isinstance(value, (tuple, list)):
        return all(map(is_plain, value))
    if type(value) is slice:
        bounds = value.start, value.stop, value.step
        return not any(type(x) is Traced and x.node.value is None for x in bounds)
    if type(value) is np.ndarray and value.dtype.hasobject:
        return all(map(is_plain, value.flat))
    return not isinstance(value, (Traced, PartialArray))


def node_of(value: Any) -> Node:
    """The node for a traced or plain value, or for the array that a list of these makes."""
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
