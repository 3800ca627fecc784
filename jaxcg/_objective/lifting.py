"""Take the values out of a trace, so that one compiled program serves them all."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.extend.core import Literal, Var

from jaxcg._arrays.control import jaxpr_of


class Lifted(NamedTuple):
    """A jaxpr whose inputs are the arguments that it reads, its constants, and then the rest."""

    jaxpr: Any
    arguments: list[int]  # which of them it reads
    constants: list[Any]


def lift(closed: Any, argument_count: int) -> Lifted:
    """Make inputs of the arrays and the real numbers that a trace captured.

    Integers and exponents stay, since the compiler makes much of knowing them.
    """
    constants: dict[Var, Any] = {}
    equations: list[Any] = []

    def constant(aval: Any, value: Any) -> Var:
        constants[variable := Var(aval)] = value
        return variable

    def lifted(atom: Any) -> Any:
        if type(atom) is Literal and _is_data(atom.aval):
            return constant(atom.aval, atom.val)
        return atom

    def copy(closed: Any, inputs: Sequence[Any]) -> list[Any]:
        jaxpr = jaxpr_of(closed)
        names = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, closed.consts, strict=True):
            names[variable] = constant(variable.aval, value)

        def read(atoms: Sequence[Any]) -> list[Any]:
            return [atom if type(atom) is Literal else names[atom] for atom in atoms]

        for equation in jaxpr.eqns:
            sources = read(equation.invars)
            if _hides_constants(equation):
                results = copy(equation.params["jaxpr"], sources)
            else:
                free = 1 if equation.primitive.name == "pow" else len(sources)
                sources[:free] = map(lifted, sources[:free])
                results = [Var(variable.aval) for variable in equation.outvars]
                equations.append(equation.replace(invars=sources, outvars=results))
            names.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr.outvars)

    inputs = jaxpr_of(closed).invars
    outputs = copy(closed, inputs)
    used = {id(atom) for equation in equations for atom in equation.invars} | set(map(id, outputs))
    arguments = [index for index in range(argument_count) if id(inputs[index]) in used]
    constants = {variable: value for variable, value in constants.items() if id(variable) in used}
    invars = [*(inputs[index] for index in arguments), *constants, *inputs[argument_count:]]
    jaxpr = jaxpr_of(closed).replace(constvars=[], invars=invars, outvars=outputs, eqns=equations)
    return Lifted(jaxpr, arguments, list(constants.values()))


def _is_data(aval: Any) -> bool:
    return bool(aval.shape) or jnp.issubdtype(aval.dtype, jnp.inexact)


def _hides_constants(equation: Any) -> bool:
    """Of JAX's calls, only `jit` keeps the arrays that it captured to itself."""
    if equation.primitive.name != "jit":
        return False
    inner = equation.params["jaxpr"]
    return bool(inner.consts) or any(map(_hides_constants, jaxpr_of(inner).eqns))
