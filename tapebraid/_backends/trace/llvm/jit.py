"""From LLVM's text to machine code for this processor. The only file that imports llvmlite."""

import ctypes
import os
import threading
import weakref
from functools import cache
from typing import Any

_lock = threading.Lock()


def _unlock() -> None:
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_unlock)


@cache
def _llvm() -> Any:
    """llvmlite's bindings, or None if it is absent or too old."""
    try:
        import llvmlite.binding as llvm
    except (ImportError, OSError):
        return None
    if llvm.llvm_version_info < (20,):
        return None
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


def _free(engine: Any, context: Any) -> None:
    """In this order. The garbage collector might take the other, on which LLVM crashes."""
    engine.close()
    context.close()


class Code:
    """The function `name` of a module. It takes `count` pointers, and returns an integer.

    The machine code is freed with this object.
    """

    def __init__(self, text: str, name: str, count: int, *, thorough: bool) -> None:
        llvm = _llvm()
        with _lock:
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
                options = llvm.create_pipeline_tuning_options(speed_level=1)
                options.loop_vectorization = options.slp_vectorization = False
                options.loop_unrolling = False
                builder = llvm.create_pass_builder(machine, options)
                builder.getModulePassManager().run(module, builder)
            self._engine = llvm.create_mcjit_compiler(module, machine)
            weakref.finalize(self, _free, self._engine, context).atexit = False
            self._engine.finalize_object()
            address = self._engine.get_function_address(name)
        self.call = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * count)(address)
