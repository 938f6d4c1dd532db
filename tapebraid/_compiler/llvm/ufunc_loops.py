"""Writes calls from machine code to the inner loops of NumPy's ufuncs.

NumPy has its own exp, log, tanh and so on, whose last digit differs from the C library's and
depends on the processor. Only its own loop gives the very number that the user's function gets,
which an operation that is marked as exact needs.
"""

import ctypes
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from tapebraid._compiler.ir.types import DType
from tapebraid._compiler.llvm.builder import Element, Vector

_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


class _CallInfo(ctypes.Structure):
    """NumPy's description of a loop, as ``np.ufunc._get_strided_loop`` documents it."""

    _fields_ = (
        ("loop", ctypes.c_size_t),
        ("context", ctypes.c_size_t),
        ("data", ctypes.c_size_t),
        ("needs_python", ctypes.c_bool),
    )


@cache
def inner_loop(ufunc: Any, dtype: DType) -> _CallInfo | None:
    """NumPy's loop for operands of one `dtype`, or None if it can only be called through Python."""
    try:
        _, capsule = ufunc._resolve_dtypes_and_context((dtype,) * ufunc.nargs)
        ufunc._get_strided_loop(capsule)
        address = _capsule_pointer(capsule, b"numpy_1.24_ufunc_call_info")
    except (AttributeError, ValueError):  # NumPy does not promise to keep this interface.
        return None
    info = _CallInfo.from_address(address)
    # The capsule owns the memory of `info`, and so must live as long.
    info.capsule = capsule
    return None if info.needs_python else info


def call_inner_loop(v: Vector, ufunc: np.ufunc, dtype: DType, args: Sequence[Element]) -> Element:
    """Write one call of the loop for all lanes. The operands are passed in slots on the stack."""
    f, info, is_single = v.f, inner_loop(ufunc, dtype), dtype.itemsize == 4
    assert info is not None
    kind, count = v.of("float") if is_single else v.real, ufunc.nargs
    # NumPy switches to other code, which may round differently, if its operands are adjacent in
    # memory. So each slot has room to spare.
    slots = [f.shared_slot(f"[2 x {kind}]", i) for i in range(count)]
    pointers, sizes = f.shared_slot(f"[{count} x ptr]"), f.shared_slot(f"[{count + 1} x i64]")
    for slot, x in zip(slots, map(v.name, args), strict=False):
        x = f.value(f"fptrunc {v.real} {x} to {kind}") if is_single else x
        f.do(f"store {kind} {x}, ptr {slot}")
    for i, slot in enumerate(slots):
        f.do(f"store ptr {slot}, ptr {f.offset(pointers, i, 'ptr')}")
    # The loop takes the number of entries, and then the stride of each operand.
    for i, size in enumerate([v.width, *[dtype.itemsize] * count]):
        f.do(f"store i64 {size}, ptr {f.offset(sizes, i, 'i64')}")
    loop, context, data = (
        f"inttoptr (i64 {x} to ptr)" for x in (info.loop, info.context, info.data)
    )
    given = context, pointers, sizes, f.offset(sizes, 1, "i64"), data
    f.value(f"call i32 {loop}({', '.join(f'ptr {x}' for x in given)})")
    result = f.value(f"load {kind}, ptr {slots[-1]}")
    return f.value(f"fpext {kind} {result} to {v.real}") if is_single else result
