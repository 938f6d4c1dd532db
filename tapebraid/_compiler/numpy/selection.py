"""Selection by a traced mask, whose result has a length that is not known while tracing."""

from typing import Any, NoReturn

import numpy as np

from tapebraid._compiler.array.bind import require
from tapebraid._compiler.array.dispatch import FUNCTIONS, implements
from tapebraid._compiler.array.traced import PartialArray, is_plain, node_of, plain, wrap
from tapebraid._compiler.ir.recording import Untraceable
from tapebraid._compiler.ir.types import Array
from tapebraid._compiler.primitives.elementwise import cast


class Selection(PartialArray, np.lib.mixins.NDArrayOperatorsMixin):
    """``x[mask]`` for a traced mask.

    Shapes must be static, so it keeps all the entries of x along with the mask. That is enough for
    elementwise arithmetic, for reductions, and for assigning back under the same mask. Anything
    that needs its length is refused.
    """

    def __init__(self, values: Array, mask: Array) -> None:
        self.values, self.mask, self.dtype = values, mask, values.dtype

    @staticmethod
    def applied(function: Any, *inputs: Any) -> "Selection":
        """An elementwise `function` of numbers and of selections with one mask."""
        mask = next(x.mask for x in inputs if type(x) is Selection)
        return Selection(function(*(Selection.spread(x, mask) for x in inputs)), mask)

    @staticmethod
    def spread(x: Any, mask: Array) -> Array:
        """`x` as an array with an entry for every place of `mask`, selected or not.

        It must be a selection by that same mask, or a single number.
        """
        if type(x) is Selection and node_of(x.mask) is node_of(mask):
            return x.values
        if type(x) is Selection or np.ndim(x):
            Selection.refuse()
        return x

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if options.get("out", (None,))[0] is self:
            self.values = cast(ufunc(*inputs).values, self.dtype)
            return self
        return FUNCTIONS[np.ufunc](ufunc, method, *inputs, **options)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return Selection.call(function, *args, **kwargs)

    @staticmethod
    def call(function: Any, *args: Any, **kwargs: Any) -> Any:
        if function in (np.sum, np.prod, np.mean, np.max, np.min, np.any, np.all) and not args[1:]:
            if function in (np.max, np.min):
                require(np.any(args[0].mask))
            return FUNCTIONS[function](*args) if not kwargs else Selection.refuse()
        if function in (np.where, np.clip, np.real, np.imag) and not kwargs:
            return Selection.applied(function, *args)
        return Selection.refuse()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np, name):
            raise AttributeError(name)
        function = getattr(np, name)
        if name in ("size", "shape", "ndim", "real", "imag"):
            return Selection.call(function, self)
        return lambda *args, **kwargs: Selection.call(function, self, *args, **kwargs)

    @staticmethod
    def refuse(*args: Any, **kwargs: Any) -> NoReturn:
        raise Untraceable(
            "it makes an array whose length changes from step to step, by selecting with a mask. "
            "Keep all the entries, and choose with np.where"
        )

    __len__ = __iter__ = __getitem__ = __array__ = __bool__ = refuse


@implements(np.nonzero)
def _nonzero(a: Array) -> Any:
    mask = cast(a, bool).__copy__()
    if is_plain(value := plain(mask)):
        return wrap(np.nonzero(value))
    return tuple(Selection(index, mask) for index in np.indices(mask.shape))
