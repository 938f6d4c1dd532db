"""From LLVM's text to machine code for this processor. The only file that imports llvmlite."""

import ctypes
import weakref
from contextlib import suppress
from functools import cache
from typing import Any

from tapebraid._comm import forks

_unused: list[tuple[Any, Any]] = []
"""Engines to free, with their contexts. A finalizer may run under any lock, so it must not wait for
llvmlite's, which another thread may hold for a whole compile or a fork."""


@cache
def _llvm() -> Any:
    """llvmlite's bindings, or None if it is absent or too old."""
    with forks.importing:
        try:
            import llvmlite.binding as llvm
        except (ImportError, OSError):
            return None
        if llvm.llvm_version_info < (20,):
            return None
        # llvmlite holds this lock in each call of LLVM, be it ours or Numba's.
        forks.wait_for(llvm.ffi.lib._lock)
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm


def available() -> bool:
    return _llvm() is not None


@cache
def _features() -> str:
    try:
        return str(_llvm().get_host_cpu_features().flatten())
    except RuntimeError:  # not on every system
        return ""


def register_width() -> int:
    """The doubles in one vector register."""
    return 8 if "+avx512f" in _features() else 4 if "+avx" in _features() else 2


def _free_unused() -> None:
    """In this order. The garbage collector might take the other, on which LLVM crashes."""
    with suppress(IndexError):
        while True:
            engine, context = _unused.pop()
            engine.close()
            context.close()


def _optimize(module: Any, machine: Any) -> None:
    llvm = _llvm()
    options = llvm.create_pipeline_tuning_options(speed_level=1)
    options.loop_vectorization = options.slp_vectorization = options.loop_unrolling = False
    builder = llvm.create_pass_builder(machine, options)
    passes = builder.getModulePassManager()
    try:
        passes.run(module, builder)
    finally:
        # Its close() frees nothing, as an empty method of one base class hides that of the other.
        llvm.ffi.lib.LLVMPY_DisposeNewModulePassManger(passes)
        passes.detach()


class MachineCode:
    """The function `name` of a module. It takes `count` pointers, and returns an integer.

    The machine code is freed at the next compile after this object has gone.
    """

    def __init__(self, text: str, name: str, count: int, *, thorough: bool) -> None:
        llvm = _llvm()
        _free_unused()
        context = llvm.create_context()
        module = llvm.parse_assembly(text, context)
        machine = llvm.Target.from_default_triple().create_target_machine(
            cpu=llvm.get_host_cpu_name(),
            features=_features(),
            opt=2 if thorough else 0,
            jit=True,
        )
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        module.verify()  # LLVM would abort on what is not valid
        if thorough:
            _optimize(module, machine)
        self._engine = llvm.create_mcjit_compiler(module, machine)
        weakref.finalize(self, _unused.append, (self._engine, context)).atexit = False
        self._engine.finalize_object()
        address = self._engine.get_function_address(name)
        self.call = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * count)(address)
