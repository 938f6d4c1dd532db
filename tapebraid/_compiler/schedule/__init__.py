"""Decides how the operations of a program are arranged in loops, and estimates what they cost.

It takes a program and writes no code. It gives the emitter in `llvm` the size up to which arrays
are unrolled, the values that are fused into their readers' loops, and the stretches of each loop
that can be vectorised. Its estimates of time let a caller choose how to run a program.
"""
