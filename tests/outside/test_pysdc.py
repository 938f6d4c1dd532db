"""The PFASST example against pySDC's PFASST, with the same nodes, sweeps and transfers."""

import numpy as np
import pytest
from launches import example

import tapebraid as tb

pytestmark = pytest.mark.slow

pytest.importorskip("pySDC", reason="needs pySDC: run `make test-outside`")
pfasst = example("pfasst")
NU, TOLERANCE = 0.1, 1e-12


def peer(n, steps):
    """pySDC's values at all nodes of all steps, and the iterations that it took."""
    from pySDC.helpers.stats_helper import get_sorted
    from pySDC.implementations.controller_classes.controller_nonMPI import controller_nonMPI
    from pySDC.implementations.problem_classes.HeatEquation_ND_FD import heatNd_unforced
    from pySDC.implementations.sweeper_classes.generic_implicit import generic_implicit
    from pySDC.implementations.transfer_classes.TransferMesh import mesh_to_mesh

    description = {
        "problem_class": heatNd_unforced,
        "problem_params": {"nvars": [n, n // 2], "nu": NU, "freq": 2, "bc": "dirichlet-zero"},
        "sweeper_class": generic_implicit,
        "sweeper_params": {"num_nodes": [3, 2], "quad_type": "RADAU-RIGHT", "QI": "LU"},
        "level_params": {"dt": 1 / steps, "restol": TOLERANCE},
        "step_params": {"maxiter": 100},
        "space_transfer_class": mesh_to_mesh,
        "space_transfer_params": {"rorder": 2, "iorder": 2},
    }
    controller = controller_nonMPI(steps, {"logger_level": 40, "all_to_done": True}, description)
    _, stats = controller.run(controller.MS[0].levels[0].prob.u_exact(0.0), 0.0, 1.0)
    nodes = np.array([step.levels[0].u[1:] for step in controller.MS])
    return nodes, max(count for _, count in get_sorted(stats, type="niter"))


@pytest.mark.parametrize(("n", "steps"), [(31, 8), (63, 16)])
def test_it_reaches_the_same_collocation_solution_in_a_like_number_of_iterations(n, steps):
    nodes, iterations = peer(n, steps)
    method = pfasst.PFASST(pfasst.transfer(n))
    # pySDC bounds the largest entry of a residual, and tapebraid the 2-norm of all of them.
    result = tb.solve(pfasst.heat(n, steps), NU, method, gradient=False, rtol=0, atol=TOLERANCE)
    np.testing.assert_allclose(result.states()[1:], nodes, rtol=0, atol=1e-10)
    assert abs(result.iterations - iterations) <= 2
