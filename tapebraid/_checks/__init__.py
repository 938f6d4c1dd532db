"""Checks of a user's functions, shared by `solve` and `tb.check`.

Start at `checklist`, which lists the checks. `suite` runs that list for a solve, and `schedule`
decides which solves may skip it. `subjects` chooses the points at which to try each function, and
`probe` makes the calls.

A check refuses only what it can show to be wrong. Where it cannot tell, the function passes. A
check sends no messages, and touches an opaque state only through its space. Its random numbers have
fixed seeds, so that ranks which each hold a part of one state all make the same calls.

Many checks call a function at points that a solve would never visit, where it may be undefined and
may raise anything. That is why they catch `Exception`. Such a failure counts neither for nor
against the function.

Throughout, a `bar` is a cotangent: the vector that an adjoint is applied to.
"""
