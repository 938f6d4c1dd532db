"""Compiles LLVM's text to machine code for this processor. No other file imports llvmlite."""

import ctypes
import weakref
from contextlib import suppress
from functools import cache
from typing import Any

from tapebraid._comm import forks

_unused: list[tuple[Any, Any]] = []
"""The execution engines that are waiting to be freed, each with its context.

A finalizer may run while any lock is held, so it must not wait for llvmlite's lock, which another
thread may hold during a whole compilation or a fork. It only adds to this list.
"""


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
        # llvmlite holds this lock during every call of LLVM, be it ours or Numba's. A child that
        # was forked at such a moment could never take it.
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
    # LLVM cannot list the features on every system.
    except RuntimeError:
        return ""


def register_width() -> int:
    """The number of doubles in one vector register."""
    return 8 if "+avx512f" in _features() else 4 if "+avx" in _features() else 2


def _free_unused() -> None:
    """Free each engine before its context.

    The garbage collector might choose the opposite order, which crashes LLVM.
    """
    with suppress(IndexError):
        while True:
            engine, context = _unused.pop()
            engine.close()
            context.close()


def _optimize(module: Any, machine: Any) -> None:
    """Run LLVM's basic optimisations. The emitter has already vectorised and unrolled the loops."""
    llvm = _llvm()
    options = llvm.create_pipeline_tuning_options(speed_level=1)
    options.loop_vectorization = options.slp_vectorization = options.loop_unrolling = False
    builder = llvm.create_pass_builder(machine, options)
    passes = builder.getModulePassManager()
    try:
        passes.run(module, builder)
    finally:
        # llvmlite's close() does not free a pass manager, because an empty method of one base class
        # hides that of the other. So it is freed here.
        llvm.ffi.lib.LLVMPY_DisposeNewModulePassManger(passes)
        passes.detach()


class MachineCode:
    """The module `text`, compiled.

    Without `thorough` it is not optimised, which compiles much sooner. The code is freed at the
    first compilation after this object has gone.
    """

    def __init__(self, text: str, *, thorough: bool) -> None:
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
        # This raises an error for an invalid module, on which LLVM would abort the process.
        module.verify()
        if thorough:
            _optimize(module, machine)
        self._engine = llvm.create_mcjit_compiler(module, machine)
        weakref.finalize(self, _unused.append, (self._engine, context)).atexit = False
        self._engine.finalize_object()

    def address(self, name: str) -> int:
        return int(self._engine.get_function_address(name))

    def function(self, name: str, count: int) -> Any:
        """The function `name`, which takes `count` pointers and returns an integer."""
        return ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * count)(self.address(name))
