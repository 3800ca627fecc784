"""A user's residuals as a program whose value is half their sum of squares."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from jaxcg._arrays import vectors
from jaxcg._arrays.layout import widen
from jaxcg._objective import derived, precision
from jaxcg._objective.outputs import ARRAY_TYPES
from jaxcg._objective.program import Operands, Program
from jaxcg._objective.tracing import Functions, trace
from jaxcg._squares import given, losses
from jaxcg._squares.sparse.jacobian import Sparse

_NAMES = "residuals", "jac", "loss", "f_scale", "has_aux", "args"


class Seen(NamedTuple):
    """The aux of that program."""

    residuals: Any
    aux: Any
    weighted: Array  # flat and real, and such that their squares are the loss
    jacobian: Array | Sparse | None  # of those, if the user gave it


def traced(
    residuals: Callable[..., Any],
    x: ArrayTree,
    args: tuple[Any, ...],
    jac: Callable[..., Any] | None = None,
    has_aux: bool = False,
    loss: str = "linear",
    f_scale: Any = 1.0,
) -> tuple[Program, Operands]:
    functions = Functions(_half_sum, None, True, None)
    with precision.full_unless_chosen():
        found = trace(functions, x, (residuals, jac, loss, f_scale, has_aux, args), _NAMES)
    if found[0].gradient is None or jac is not None:
        return found
    # A derivative rule has captured a traced value, so it runs only while `residuals` does.
    own = jax.jacrev(lambda *a: residuals(*a)[0] if has_aux else residuals(*a))
    return traced(residuals, x, args, own, has_aux, loss, f_scale)


def with_row_weights(
    program: Program, operands: Operands, weights: Array, x: ArrayTree
) -> tuple[Program, Operands]:
    """The program whose value is half the sum of the squares of the weights times the residuals."""

    def weighted(operands: Operands, x: ArrayTree) -> Any:
        outputs = program.objective(operands, x)
        fun = jnp.sum((operands[-1] * outputs.aux.weighted.astype(weights.dtype)) ** 2) / 2
        return outputs._replace(fun=fun.astype(outputs.fun.dtype))

    operands = (*operands, weights)
    stage = derived.stage_of(weighted, operands, x)
    return dataclasses.replace(program, objective=stage), operands


def _half_sum(
    x: ArrayTree,
    residuals: Callable[..., Any],
    jac: Callable[..., Any] | None,
    loss: str,
    f_scale: Any,
    has_aux: bool,
    args: tuple[Any, ...],
) -> tuple[Array, Seen]:
    output, aux = residuals(x, *args), None
    if has_aux:
        if not isinstance(output, tuple | list) or len(output) != 2:
            raise TypeError("With `has_aux=True`, `residuals` must return (residuals, aux).")
        output, aux = output
    output = _checked(output, x)

    def flat(leaves: tuple[Array, ...]) -> Array:
        return vectors.ravel(tuple(losses.weighted(leaf, loss, f_scale) for leaf in leaves))

    leaves = tuple(map(widen, jax.tree.leaves(output)))
    weighted, matrix = flat(leaves), None
    if jac is not None:
        slopes = jax.jvp(flat, (leaves,), (tuple(map(jnp.ones_like, leaves)),))[1]
        matrix = given.jacobian(jac(x, *args), leaves, x, row_weights=slopes)
    return jnp.sum(weighted**2) / 2, Seen(output, aux, weighted, matrix)


def _checked(output: Any, x: ArrayTree) -> Any:
    def check(leaf: Any) -> Array:
        if not (
            isinstance(leaf, ARRAY_TYPES) and jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)
        ):
            kind = getattr(leaf, "dtype", type(leaf).__name__)
            raise TypeError(
                f"`residuals` returned something of type {kind}; return floating-point arrays, "
                "and anything else with `has_aux=True`."
            )
        return jnp.asarray(leaf)

    output = jax.tree.map(check, output)
    if not any(leaf.size for leaf in jax.tree.leaves(output)):
        raise ValueError("`residuals` returned nothing; return an array such as model - data.")
    if getattr(output, "shape", None) == () and vectors.size(
        tuple(jax.tree.leaves(x))
    ) > 1 + jnp.iscomplexobj(output):
        raise TypeError(
            "`residuals` returned a scalar. Return the differences themselves, neither squared nor "
            "summed, or give a loss to jaxcg.minimize. For one equation, return it in a list."
        )
    return output
