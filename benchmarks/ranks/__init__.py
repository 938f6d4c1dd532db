"""Parallel time on many simulated ranks, against sequential stepping on one core."""
