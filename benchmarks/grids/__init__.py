"""Gradients on large grids, against C, Devito and JAX: run ``python -m benchmarks.grids -h``."""
