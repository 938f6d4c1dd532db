"""Machine code in processes that fork or compile many times."""

import os
import sys

import pytest
from test_compiled_pitfalls import run

pytestmark = pytest.mark.slow

FORKING = """
    import os, signal, threading
    import numpy as np
    import tapebraid as tb

    inside, forking = threading.Event(), threading.Event()

    def pause():
        if threading.current_thread() is not threading.main_thread():
            inside.set()
            forking.wait()

    def gradient(n):
        problem = tb.Problem(lambda u, p, at: u + p**n, 0.0, range(9), terminal=lambda u, p, at: u)
        result = tb.solve(problem, 2.0, tb.Sequential())
        return result.stats.engine == "llvm" and result.grad == 8 * n * 2 ** (n - 1)
    {}
    os.register_at_fork(before=forking.set)
    other = threading.Thread(target=lambda: print(gradient(3), flush=True))
    other.start()
    inside.wait()
    if not (child := os.fork()):
        signal.alarm(60)
        os._exit(0 if gradient(4) else 1)
    other.join()
    print(os.waitpid(child, 0)[1])
"""
IMPORT = """
    import sys
    sys.addaudithook(lambda event, args: event == "import" and args[0] == "{}" and pause())
"""
# Each stops the other thread at one place in its solve, until the fork begins.
PAUSES = {
    "in a call of LLVM": """
    import llvmlite.binding as llvm
    from tapebraid._compiler.llvm import jit
    assert jit.available()
    llvm.ffi.register_lock_callback(pause, lambda: None)
    """,
    "in a cached property": """
    from tapebraid._engines.compiled import native as compiled
    compiled.expand = lambda *args, expand=compiled.expand: pause() or expand(*args)
    """,
    "in the import of llvmlite": IMPORT.format("llvmlite.binding.ffi"),
    "in the import of the tracer": IMPORT.format("tapebraid._compiler.ir.graph"),
}


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.parametrize("where", PAUSES)
def test_a_child_compiles_wherever_another_thread_was(where):
    assert run(FORKING.format(PAUSES[where])).split() == ["True", "0"]


def test_dropping_code_does_not_wait_for_a_thread_that_is_in_llvm():
    script = """
        import threading
        import llvmlite.binding as llvm
        from tapebraid._compiler.llvm import jit

        held = [jit.MachineCode("define i64 @f() { ret i64 0 }", thorough=False)]
        with llvm.ffi.lib._lock:
            other = threading.Thread(target=held.clear)
            other.start()
            other.join(60)
            print(other.is_alive())
    """
    assert run(script) == "False\n"


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_memory_of_a_compile_is_given_back():
    script = """
        import pathlib, resource
        from tapebraid._compiler.llvm import jit

        def resident_after(count):
            for n in range(count):
                code = jit.MachineCode(f"define i64 @f() {{ ret i64 {n} }}", thorough=True)
                assert code.function("f", 0)() == n
            pages = pathlib.Path("/proc/self/statm").read_text().split()[1]
            return int(pages) * resource.getpagesize()

        warm = resident_after(50)
        print((resident_after(300) - warm) // 300)
    """
    assert int(run(script)) < 6000  # the passes of one compile take 40,000 bytes
