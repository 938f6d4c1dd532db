"""Numbers taken out of a jaxpr, so that a new step size or coefficient needs no new program."""

from typing import Any

from jax.extend.core import ClosedJaxpr, Literal, Var

_LOOPS = {"while": ("body_jaxpr", "body_nconsts"), "scan": ("jaxpr", "num_consts")}
"""The parameters of a loop that hold its body and the count of the body's constants."""


def lift_numbers(jaxpr: Any) -> tuple[Any, list[Var], list[Literal]]:
    """`jaxpr` with new, unbound variables in place of real numbers; those, and the numbers.

    Numbers in the bodies of loops are found too. Those in other nested jaxprs stay.
    """
    variables: list[Var] = []
    numbers: list[Literal] = []

    def lift(atom: Any) -> Any:
        aval = atom.aval
        if not isinstance(atom, Literal) or aval.shape or aval.dtype.kind != "f":
            return atom
        variables.append(Var(aval))
        numbers.append(atom)
        return variables[-1]

    eqns = []
    for eqn in map(_hoist, jaxpr.eqns):
        # The compiler turns powers into products and roots, if it knows the exponent.
        keep = eqn.primitive.name == "pow"
        eqns.append(eqn if keep else eqn.replace(invars=list(map(lift, eqn.invars))))
    return jaxpr.replace(eqns=eqns), variables, numbers


def _hoist(eqn: Any) -> Any:
    """Make the numbers in the body of a loop into the first of its constant operands."""
    body_name, count_name = _LOOPS.get(eqn.primitive.name, ("", ""))
    if body_name not in eqn.params or count_name not in eqn.params or eqn.effects:
        return eqn
    closed, params = eqn.params[body_name], dict(eqn.params)
    body, variables, numbers = lift_numbers(closed.jaxpr)
    params[body_name] = ClosedJaxpr(body.replace(invars=[*variables, *body.invars]), closed.consts)
    params[count_name] += len(numbers)
    if "linear" in params:
        params["linear"] = (False,) * len(numbers) + tuple(params["linear"])
    first = params.get("cond_nconsts", 0)
    return eqn.replace(invars=[*eqn.invars[:first], *numbers, *eqn.invars[first:]], params=params)
