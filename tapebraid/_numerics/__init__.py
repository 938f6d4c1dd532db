"""The numerical methods of inner solves: `tb.root`, `tb.fixed_point` and `tb.linalg`.

An inner solve is one that a user's function makes inside a time step. Each method is written once,
for NumPy arrays and for the arrays of any engine that traces. `points.py` explains how, and
`inner.py` is where calls on plain arrays enter.
"""
