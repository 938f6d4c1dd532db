"""The operations that programs are made of.

Each is a subclass of `Op` that holds its value on NumPy arrays, its jvp and its vjp. Beside most
stands a function that takes plain or traced arrays, works out the shape and dtype of the result,
and records the operation. The rules are written in NumPy, so on traced arrays they reach the later
`numpy` stage through the dispatch table, and not by an import. Calls of functions that the compiler
does not know are primitives too.
"""
