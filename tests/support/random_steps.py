"""What the tests of random steps share. Each such step is linear in p[3], the last of four."""

import os

import numpy as np
from engines import inner

TENTHS = [-0.0, 0.0, 0.1, 0.1, 0.2, 0.3, -0.1, -0.3, 0.5, 0.7, 1.0, -1.0]
"""Data with which comparisons often meet exact ties."""


def examples(default):
    """How many programs to try."""
    return int(os.environ.get("TAPEBRAID_PROGRAMS", default))


def check_derivatives(case):
    """Returns the bars. Differences are the judge where they do not straddle a jump or a kink."""
    expected, (x_bar, p_bar), dot = case.check_value(), case.bars(), case.tangent()
    ahead, behind = ((case.moved(h) - expected) / h for h in (1e-6, -1e-6))
    scale = max(np.linalg.norm(dot), np.linalg.norm(expected))
    pulled = inner(x_bar, case.dx) + inner(p_bar, case.dp)
    assert abs(pulled - inner(case.bar, dot)) <= 1e-12 * scale * np.linalg.norm(case.bar)
    if np.allclose(ahead, behind, 0, 1e-3 * scale) and abs(ahead).max() < 1e3 * scale:
        smooth = abs(ahead - behind) <= 1e-5 * (1 + abs(ahead))
        np.testing.assert_allclose(dot[smooth], (ahead + behind)[smooth] / 2, 1e-6, 1e-7 * scale)
    # The step is linear in p[3], so this slope shows which way the adjoint has taken each decision.
    decided = case.by_numpy(case.x, case.p + np.eye(4)[3]) - expected
    assert abs(p_bar[0, 3] - inner(case.bar, decided)) <= 1e-11 * scale * np.linalg.norm(case.bar)
    return x_bar / scale
