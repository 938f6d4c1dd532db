"""Tests of a user's function, shared by `solve` and `check`.

A guard refuses only what it can show to be wrong; where it cannot tell, it says so and lets the
function pass. Guards send no messages, and touch an opaque state only through its space. Their
random numbers have fixed seeds, so ranks that share a state in space all make the same calls.
"""
