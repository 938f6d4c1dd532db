"""Parallel-in-time methods: one iteration each, with no derivative and no message."""
