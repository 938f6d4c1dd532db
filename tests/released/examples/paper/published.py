"""Figures from elsewhere, to lay beside ours.

The paper is S. Günther, N. R. Gauger and J. B. Schroder, "A Non-Intrusive Parallel-in-Time Adjoint
Solver with the XBraid Library".
"""

# The paper's table of gradients, to six digits. (N, ρ): finite differences, adjoint.
GRADIENTS = {
    (60_000, 2): (0.231079, 0.230725),
    (60_000, 3): (0.224848, 0.223017),
    (60_000, 4): (0.200430, 0.196451),
    (120_000, 2): (0.231680, 0.232396),
    (120_000, 3): (0.225518, 0.225074),
    (120_000, 4): (0.199769, 0.198696),
    (240_000, 2): (0.232875, 0.234781),
    (240_000, 3): (0.227025, 0.228026),
    (240_000, 4): (0.201410, 0.204046),
}

# The paper's table of weak scaling, on 64, 128 and 256 cores. (solver, N): iterations, speed-up.
WEAK_SCALING = {
    ("primal", 60_000): (5, 2.84),
    ("primal", 120_000): (4, 5.97),
    ("primal", 240_000): (4, 6.31),
    ("adjoint", 60_000): (6, 2.22),
    ("adjoint", 120_000): (4, 4.23),
    ("adjoint", 240_000): (4, 5.21),
}

# Not the paper's: a sequential discrete adjoint in C, of the same scheme. (N, ρ): J, dJ/dρ.
REFERENCE = {
    (60_000, 2): (6.419986697614, 0.425056777426),
    (60_000, 3): (6.852582837061, 0.312384934702),
    (60_000, 4): (7.178899390380, 0.418968443554),
    (120_000, 2): (6.419970235886, 0.425100314755),
    (120_000, 3): (6.852564273711, 0.312391847004),
    (120_000, 4): (7.178885978699, 0.418948144965),
    (240_000, 2): (6.419961993944, 0.425122266873),
    (240_000, 3): (6.852554974287, 0.312395308018),
    (240_000, 4): (7.178879361713, 0.418937633677),
}
