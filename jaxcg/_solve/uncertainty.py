"""`uncertainty`: standard errors from the exact Hessian."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from jaxcg._arrays import dense, vectors
from jaxcg._arrays.box import VectorBox, reduced, without
from jaxcg._arrays.layout import widen
from jaxcg._arrays.vectors import Vector
from jaxcg._derivatives import covariance
from jaxcg._objective.objective import TracedObjective, explained
from jaxcg._objective.program import Operands, Program
from jaxcg._solve.options import set_up


class Uncertainty(NamedTuple):
    """What `uncertainty` returns: a pytree.

    Attributes:
        covariance: The inverse Hessian, n x n, in the order of `jax.flatten_util.ravel_pytree`.
        standard_errors: The roots of its diagonal, shaped like x.
    """

    covariance: Array
    standard_errors: Any


def uncertainty(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    jac: Callable[..., Any] | bool | None = None,
    has_aux: bool = False,
) -> Uncertainty:
    """The covariance of a maximum-likelihood estimate, from the exact Hessian.

    An unknown that a singular or indefinite Hessian affects gets NaN. It works under `jit` and
    `vmap`.

    Args:
        fun: The negative log-likelihood, summed over the data, as `minimize` takes it.
        x: Its minimum: a real array or pytree, such as `result.x`.
        args: As in `minimize`, and so are `jac` and `has_aux`.
        bounds: As in `minimize`. An unknown on a bound counts as known, with an error of 0.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> def fun(mean, seen):
        ...     return jnp.sum((seen - mean) ** 2) / (2 * 3.0**2)
        >>> print(jaxcg.uncertainty(fun, 1.5, jnp.arange(4.0)).standard_errors.round(4))
        1.5
    """
    setup = set_up(fun, bounds=bounds, jac=jac, has_aux=has_aux)
    x = setup.start(x, "x")
    if any(map(jnp.iscomplexobj, jax.tree.leaves(x))):
        raise TypeError("`x` is complex. Make its real and imaginary parts separate unknowns.")
    dense.check_matrix_fits("`uncertainty`", tuple(jax.tree.leaves(x)), "Pass the rest in `args`.")
    program, operands = setup.trace(x, args)
    return program.jit(_uncertainty)(operands, setup.limits(x).bounds, x)


def _uncertainty(program: Program, operands: Operands, bounds: Any, tree: ArrayTree) -> Uncertainty:
    layout, objective = program.layout, TracedObjective(program, operands)
    x = layout.pack(tree)
    box = bounds and VectorBox.of(layout, bounds, x)
    known = None if box is None else box.touching(x)
    like = tuple(map(widen, jax.tree.leaves(tree)))

    def flat(vector: Vector) -> Array:
        return vectors.ravel(tuple(jax.tree.leaves(layout.unpack(vector, cast=False))))

    def blocks(flat: Array) -> Vector:
        return layout.pack(vectors.unravel(flat, like))

    def products(point: Array, columns: Array) -> Array:
        at = tuple(a.astype(b.dtype) for a, b in zip(blocks(point), x, strict=True))
        with explained(
            "`uncertainty` needs second derivatives, and JAX cannot take those of `fun`."
        ):
            hessian = objective.hessian(at if box is None else box.clip(at))
        apply = hessian if known is None else reduced(known, hessian)
        return jax.vmap(lambda column: flat(apply(blocks(column))), 1, 1)(columns)

    found = objective.evaluate(x)
    gradient, eps = flat(without(known, found.gradient)), vectors.coarsest_eps(x)
    matrix = covariance.inverse(products, flat(x), gradient, eps)
    if known is not None:
        free = flat(known) == 0
        matrix = jnp.where(free[:, None] & free[None, :], matrix, 0)
    matrix = jnp.where(jnp.isfinite(found.fun) & (box is None or ~box.is_empty), matrix, jnp.nan)
    errors = vectors.unravel(jnp.sqrt(jnp.diagonal(matrix)), like)
    return Uncertainty(matrix, jax.tree.unflatten(layout.treedef, errors))
