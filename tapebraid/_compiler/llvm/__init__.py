"""Turns a program into machine code for this processor, through LLVM.

`expand` rewrites the program in a few real operations, `emit` writes LLVM's text for it into a
function that the caller builds, and `jit` compiles that text. The code can run several independent
points at once, one in each lane of a SIMD vector. This is the only folder that imports llvmlite.
"""
