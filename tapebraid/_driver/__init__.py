"""Running any method on a bound problem. Start with `solve.py`, which reads from top to bottom."""
