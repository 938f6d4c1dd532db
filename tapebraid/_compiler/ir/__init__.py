"""The intermediate representation, which every other stage reads or writes.

While it is built, a computation is a graph of immutable nodes, each an operation applied to earlier
nodes. Once finished, it is extracted as a `Program`: a flat list of instructions that can be
hashed, printed, run on NumPy, or replayed into another graph. This folder defines both forms, and
the few operations that all stages must know: loops, tuples of results, and moves of entries.
"""
