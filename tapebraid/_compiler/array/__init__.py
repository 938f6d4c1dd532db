"""The array that a traced function computes with.

Nodes are immutable values, whereas NumPy code writes in place and shares memory between views. A
`Traced` array bridges the two: it takes NumPy's operators, indexing and assignments, and keeps
track of which node it holds at each moment. It knows no mathematics. Every function is looked up in
the table of `dispatch`, which the `numpy` stage fills, and `bind` records a primitive operation.
"""
