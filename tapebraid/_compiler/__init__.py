"""An array compiler: it traces NumPy code, differentiates the trace, and emits machine code.

It knows nothing of time steps, ranks or the tape. A function passes through it like this:

1. `frontend` calls the user's function with the traced arrays of `array` as its arguments.
2. Each NumPy call on those arrays is dispatched to `numpy`, which writes it in terms of the
   operations in `primitives`. They are recorded as a graph of the nodes of `ir`.
3. `transforms` marks what must be rounded exactly, and derives new graphs: the tangent (jvp), the
   adjoint (vjp), and the values that the forward run must save for the adjoint.
4. A graph is extracted as a `Program`, which leaves out all that does not depend on the chosen
   inputs. A program can be run as it is, on batches of NumPy arrays.
5. For machine code, `llvm` expands the program to a few real operations, asks `schedule` which of
   them share a loop, writes LLVM's text and compiles it. `runtime` gives that code its stack.

The folders are ordered ir, array, primitives, transforms, numpy, frontend, schedule, llvm, runtime,
and each imports only from those before it. `ir.passes.collect_passes` shows the program after each
pass.

A trace is symbolic or eager. The inputs of a symbolic trace have only shapes and dtypes, so it
holds for every call and can be compiled. An eager trace is made on the values of one call. It can
follow any Python code, but must be made again for the next call.
"""
