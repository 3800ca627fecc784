"""`uncertainty`: standard errors from the Hessian."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from jaxcg._arrays import control, dense, vectors
from jaxcg._arrays.box import VectorBox, reduced, without
from jaxcg._arrays.layout import widen
from jaxcg._arrays.vectors import Vector, matmul
from jaxcg._checks import warn
from jaxcg._derivatives import differences, whitening
from jaxcg._loop.result import Result
from jaxcg._loop.status import REDUCED_PRECISION
from jaxcg._objective.objective import TracedObjective, has_hessian
from jaxcg._objective.outputs import NotScalar
from jaxcg._objective.program import Operands, Program
from jaxcg._solve.inputs import clean_arguments
from jaxcg._solve.options import set_up
from jaxcg._squares import given, losses
from jaxcg._squares.context import Context
from jaxcg._squares.covariance import covariance
from jaxcg._squares.residuals import Function, precision
from jaxcg._squares.tracing import traced


class _Pair(NamedTuple):
    covariance: Array
    standard_errors: Any


@jax.tree_util.register_pytree_with_keys_class
class Uncertainty(_Pair):
    """What `uncertainty` returns: a pytree, which unpacks into its first two attributes.

    Attributes:
        covariance: The inverse Hessian, n x n, in the order of `jax.flatten_util.ravel_pytree`.
        standard_errors: The roots of its diagonal, shaped like x.
        relative_error: None if the Hessian is exact. If it is from differences of gradients, an
            estimate of the relative error that they leave in the other two.
    """

    relative_error: Array | None = None

    def tree_flatten_with_keys(self) -> tuple[list[Any], None]:
        names = *self._fields, "relative_error"
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names], None

    @classmethod
    def tree_unflatten(cls, _: None, parts: Any) -> "Uncertainty":
        made = cls(*parts[:2])
        made.relative_error = parts[2]
        return made

    def __repr__(self) -> str:
        error = "" if self.relative_error is None else f", relative_error={self.relative_error!r}"
        return f"{super().__repr__()[:-1]}{error})"


def uncertainty(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    jac: Callable[..., Any] | bool | None = None,
    has_aux: bool = False,
    absolute_sigma: bool = False,
    loss: str = "linear",
    f_scale: float = 1.0,
) -> Uncertainty:
    """The covariance of a maximum-likelihood estimate, or of a least-squares fit.

    For residuals it is that of SciPy's `curve_fit`, with the noise estimated from them. For a
    likelihood it is the inverse Hessian, exact or from differences of gradients where JAX has no
    second derivative. An unknown that a singular or indefinite matrix affects gets NaN. It works
    under `jit` and `vmap`.

    Args:
        fun: The negative log-likelihood, summed over the data, as `minimize` takes it; or the
            residuals, as `least_squares` does.
        x: Its minimum: a real array or pytree, such as `result.x`.
        args: As in `minimize`, and so are `jac` and `has_aux`.
        bounds: As in `minimize`. An unknown on a bound counts as known, with an error of 0.
        absolute_sigma: For residuals: whether they are in units of their noise, which then is not
            estimated. A likelihood always is.
        loss: For residuals: as in the fit, and so is `f_scale`. The covariance is then Huber's for
            an M-estimate, or with `absolute_sigma` that of the fit's final reweighted step.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> def fun(mean, seen):
        ...     return jnp.sum((seen - mean) ** 2) / (2 * 3.0**2)
        >>> print(jaxcg.uncertainty(fun, 1.5, jnp.arange(4.0)).standard_errors.round(4))
        1.5
    """
    if isinstance(x, Result):
        raise TypeError("`x` is a whole `Result`; pass its `.x`.")
    setup = set_up(fun, bounds=bounds, jac=jac, has_aux=has_aux)
    x, (loss, f_scale) = setup.start(x, "x"), losses.checked(loss, f_scale)
    if any(map(jnp.iscomplexobj, jax.tree.leaves(x))):
        raise TypeError("`x` is complex. Make its real and imaginary parts separate unknowns.")
    dense.check_matrix_fits("`uncertainty`", tuple(jax.tree.leaves(x)), "Pass the rest in `args`.")
    find: Callable[..., Uncertainty]
    try:
        program, operands = setup.trace(x, args)
    except NotScalar:
        own = jac if callable(jac) else None
        program, operands = traced(fun, x, clean_arguments(args), own, bool(has_aux))
        shapes = jax.tree.leaves(program.objective.shapes.aux.residuals)
        if loss != "linear" and any(map(jnp.iscomplexobj, shapes)):
            raise TypeError(
                "`loss` has no standard errors for complex residuals. Split them into real ones."
            ) from None
        find = functools.partial(program.jit(_of_residuals, bool(absolute_sigma), loss), f_scale)
    else:
        if loss != "linear":
            raise TypeError("`loss` is for residuals, but `fun` returns a scalar. Return those.")
        find = program.jit(_uncertainty)
    if program.reduced_precision is not None:
        reason = REDUCED_PRECISION.format(program.reduced_precision)
        warn(f"Standard errors may be too small. {reason}")
    return find(operands, setup.limits(x).bounds, x)


def _of_residuals(
    program: Program,
    absolute_sigma: bool,
    loss: str,
    f_scale: Any,
    operands: Operands,
    bounds: Any,
    tree: ArrayTree,
) -> Uncertainty:
    layout, like = program.layout, program.layout.pack(tree)
    box = bounds and VectorBox.of(layout, bounds, like)
    context = Context(x0=like, box=box, eps=precision(program))
    function, x = Function(TracedObjective(program, operands), context), context.start
    free = ~(context.blocked(x, jnp.ones_like(x)) | context.blocked(x, -jnp.ones_like(x)))
    found = covariance(
        function.matrix(x).entries,
        function(x),
        free,
        context.eps,
        absolute_sigma=absolute_sigma,
        loss=loss,
        f_scale=f_scale,
    )
    matrix, errors = (jnp.where(box is None or ~box.is_empty, part, jnp.nan) for part in found)
    order = given.places(layout)
    return _shaped(matrix[order][:, order], errors[order], tree, None)


def _shaped(matrix: Array, errors: Array, tree: ArrayTree, error: Array | None) -> Uncertainty:
    leaves, structure = jax.tree.flatten(tree)
    parts = vectors.unravel(errors, tuple(map(widen, leaves)))
    return Uncertainty.tree_unflatten(None, (matrix, jax.tree.unflatten(structure, parts), error))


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

    def unknowns(point: Array) -> Vector:
        return tuple(a.astype(b.dtype) for a, b in zip(blocks(point), x, strict=True))

    def inside(at: Vector) -> Vector:
        return at if box is None else box.clip(at)

    def evaluate(point: Array) -> tuple[Array, Array]:
        found = objective.evaluate(inside(at := unknowns(point)))
        allowed = box is None or jnp.all(flat(inside(at)) == flat(at))
        return found.fun, jnp.where(allowed, flat(without(known, found.gradient)), jnp.nan)

    def products(
        point: Array, columns: Array, scales: Array, stretch: Array | float = 1.0
    ) -> Array:
        at = inside(unknowns(point))

        def differenced(v: Vector) -> Vector:
            return blocks(differences.product(evaluate, flat(at), flat(v), scales, eps, stretch))

        hessian = objective.hessian(at) if exact else differenced
        apply = hessian if known is None else reduced(known, hessian)
        work = objective.work if exact else math.inf  # steps differ in number
        return control.mapped(lambda column: flat(apply(blocks(column))), columns.T, work).T

    exact, eps, point = has_hessian(program, operands, x), vectors.coarsest_eps(x), flat(inside(x))
    fun, gradient = evaluate(point)
    fixed, gradient = jax.lax.stop_gradient((point, gradient))
    whitened = whitening.whiten(
        lambda *a: jax.lax.stop_gradient(products(*a)), fixed, gradient, eps, likelihood=True
    )
    basis, scales = whitened.basis, whitened.scales
    if exact:
        here = matmul(basis.T, products(point, basis, scales))
    else:  # twice, by other steps, to see how far the two agree
        stretches = jnp.array([1.4, 2.8], point.dtype)
        here, again = jax.lax.map(
            lambda s: matmul(basis.T, products(point, basis, scales, s)), stretches
        )
    matrix, kept = whitened.inverse(here, eps)
    error = None if exact else jnp.linalg.norm(matmul(kept, matmul(here - again.T, kept)))
    if known is not None:
        free = flat(known) == 0
        matrix = jnp.where(free[:, None] & free[None, :], matrix, 0)
    matrix = jnp.where(jnp.isfinite(fun) & (box is None or ~box.is_empty), matrix, jnp.nan)
    return _shaped(matrix, jnp.sqrt(jnp.diagonal(matrix)), tree, error)
