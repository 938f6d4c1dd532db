"""The gradient against central differences, against a reference, and beside the paper's."""

from itertools import product

import numpy as np

import tapebraid as tb

from . import published
from .study import METHOD, relative

STEP = 1e-5
"""Of the central differences. Round-off and truncation are then both far below 1e-6."""


def objectives(problem, rho):
    """From plain stepping: J as printed, J without the weight dx, and the time mean of w²/2."""
    result = tb.solve(problem, rho, tb.Sequential(), gradient=False)
    u = result.states(slice(1, None))
    means = np.einsum("ij,ij->j", u, u) / len(u)
    return np.array([result.objective, means.sum(), means[1] / 2])


def run(study):
    checked, beside = [], []
    for steps, rho in product(study.sizes, (2,) if study.quick else (2, 3, 4)):
        problem, case = study.problem(steps), f"N = {steps}, ρ = {rho}"
        result = tb.solve(problem, rho, METHOD, comm=study.comm)
        value, grad = result.objective, result.grad
        del result
        if study.root:
            above, below = objectives(problem, rho + STEP), objectives(problem, rho - STEP)
            central, unweighted, kinetic = (above - below) / (2 * STEP)
            study.require(f"Central differences, {case}", relative(grad, central), 1e-6)
            row = [steps, rho, f"{value:.10f}", f"{grad:.10f}", f"{central:.10f}"]
            row += [f"{relative(grad, central):.0e}", "", ""]
            ours = [f"{grad:.6f}", f"{unweighted:.4f}", f"{kinetic:.6f}"]
            theirs, gap = ["", ""], ""
            if not study.quick:
                errors = list(map(relative, (value, grad), published.REFERENCE[steps, rho]))
                study.require(f"The reference, {case}", max(errors), 1e-8)
                row[-2:] = [f"{error:.0e}" for error in errors]
                theirs = published.GRADIENTS[steps, rho]
                theirs, gap = [f"{x:.6f}" for x in theirs], f"{relative(kinetic, theirs[1]):.2%}"
            checked.append(row)
            beside.append([steps, rho, *theirs, *ours, gap])
        study.meet()
    if study.root:
        _write(study, checked, beside)


def _write(study, checked, beside):
    study.table(
        "gradients",
        "The gradient, checked",
        "MGRIT with three levels and default tolerances, against central differences of "
        f"sequential stepping (step {STEP:g}), and against a sequential discrete adjoint in C. "
        "Differences are relative.",
        ["N", "ρ", "J", "dJ/dρ", "Central", "Difference", "J against C", "dJ/dρ against C"],
        checked,
    )
    columns = ["N", "ρ", "Paper: differences", "Paper: adjoint", "Ours: J as printed"]
    study.table(
        "beside-the-paper",
        "dJ/dρ beside the paper's",
        "The paper's values do not follow from the objective that it prints, with the weight dx "
        "or without. The time mean of w²/2 is a guess at what its authors computed; the last "
        "column compares that with their adjoint. The values for these two other objectives are "
        "central differences.",
        [*columns, "Ours: without dx", "Ours: mean of w²/2", "w²/2 against the paper"],
        beside,
    )
