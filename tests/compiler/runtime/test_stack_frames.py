"""Machine code whose frame is larger than the stack of the calling thread."""

import pytest
from test_compiled_pitfalls import run


@pytest.mark.slow
def test_a_long_step_on_threads_with_small_stacks():
    script = """
        import threading
        from concurrent.futures import ThreadPoolExecutor
        import numpy as np
        import tapebraid as tb
        from tapebraid._compiler.llvm import jit

        # Without optimisation, the compile is quickest and the frame is largest.
        jit.MachineCode = lambda *args, thorough, Code=jit.MachineCode: Code(*args, thorough=False)

        def step(u, p, at):
            for _ in range(900):
                u = u - at.dt / 900 * p * u * u * u
            return u

        def solve():
            problem = tb.Problem(step, 1.0, np.linspace(0, 1, 129), terminal=lambda u, p, at: u)
            return tb.solve(problem, 0.5, tb.Shooting(64), threads=2)

        threading.stack_size(2**18)
        result = ThreadPoolExecutor(1).submit(solve).result()
        assert result.stats.engine == "llvm" and threading.stack_size() == 2**18
        u = 1.0
        for _ in range(128):
            u = step(u, 0.5 + 1e-30j, tb.TimePoint(0.0, 1 / 128))
        print(result.grad, u.imag / 1e-30)
    """
    found, expected = map(float, run(script).split())
    assert found == pytest.approx(expected, rel=1e-8)
