"""Decorated functions, and the kernels that run them on blocks of points."""
