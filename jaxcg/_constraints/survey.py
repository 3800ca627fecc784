"""The sizes of f and of each constraint near a point, which take the units out of every test.

They come from a few products with the constraints' Jacobian J, which need not be held.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from jaxcg._arrays import vectors
from jaxcg._arrays.patternless import patternless
from jaxcg._arrays.vectors import Vector
from jaxcg._constraints.context import Context
from jaxcg._constraints.tracing import Rows, rows_at
from jaxcg._objective.objective import TracedObjective, explained
from jaxcg._objective.program import Operands, Program

GRADIENTS, PRODUCTS = 2, 4  # that a survey takes
# f's slope is also read this share of each unknown away, or of that share of its extent.
_NUDGE, _LEAST_SIZE = 0.01, 1e-3
# The target for a violation is so many ulps of what x does to a constraint.
_TARGET_ULPS = 2
# The rounding in other constraints can keep it from that, so eps to this power of it will do.
_ALLOWED_POWER = 0.75
# Terms that cancel, as in eˣ - 1, do not show at x. They do at the extent, which gets this power.
_OF_EXTENT_POWER = 0.875
# The rounding in a penalty can stop the inner solver where the multipliers leave this share of f's
# slope, and that is no minimum.
_MOST_UNBALANCED = 0.05
NO_DERIVATIVE = (
    "JAX cannot differentiate `constraints`. Give the offending part a `jax.custom_jvp`."
)


class Values(NamedTuple):
    """What one evaluation gives."""

    x: ArrayTree
    fun: Array
    aux: Any
    gradient: Vector  # of f
    rows: Rows


class Slopes(NamedTuple):
    """What a driver finds at a point."""

    gradient: Vector  # of f
    nearby_gradient: Vector  # at the `nearby` point
    lagrangian_gradient: Vector  # ∇f + Jᵀλ
    images: Array  # J times each of the `probes`
    rows: Rows
    fun: Array
    aux: Any


def probes(context: Context, x: ArrayTree) -> Array:
    """x; x with mixed signs, which keep a difference from cancelling; and the extent so, twice."""
    flat, extent = context.flat(x), context.extent(x)
    signs = jax.vmap(lambda draw: patternless((flat,), draw)[0])(jnp.arange(3, dtype=jnp.int32))
    return jnp.stack([flat, signs[0] * flat, signs[1] * extent, signs[2] * extent])


def nearby(context: Context, x: ArrayTree) -> Vector:
    """At a minimum of f only a point beside it shows the size of f."""
    flat, point, box = context.flat(x), context.layout.pack(x), context.box
    sizes = jnp.maximum(jnp.abs(flat), _LEAST_SIZE * context.extent(x))
    moved = vectors.unravel(flat + _NUDGE * sizes * patternless((flat,), jnp.int32(3))[0], point)
    return moved if box is None else vectors.select(box.is_empty, point, box.clip(moved))


def constraints_near(
    program: Program, operands: Operands, x: ArrayTree
) -> tuple[Callable[[Array], Array], Array]:
    """Their values as a function of the flat unknowns, and x as those."""
    point = program.layout.pack(x)

    def values(flat: Array) -> Array:
        tree = program.layout.unpack(vectors.unravel(flat, point))
        return rows_at(program, operands, tree).values

    return values, vectors.ravel(point)


def slopes_at(
    program: Program, operands: Operands, context: Context, x: ArrayTree, multipliers: Array
) -> Slopes:
    objective, point = TracedObjective(program, operands), program.layout.pack(x)
    values, flat = constraints_near(program, operands, x)
    both = tuple(map(jnp.stack, zip(point, nearby(context, x), strict=True)))
    found = jax.lax.map(objective.evaluate, both)
    gradient, nearby_gradient = (tuple(block[k] for block in found.gradient) for k in (0, 1))
    with explained(NO_DERIVATIVE):
        images = jax.lax.map(objective.linearise(values, flat), probes(context, x))
        (pull,) = jax.vjp(values, flat)[1](multipliers)
    rows = rows_at(program, operands, x)._replace(outputs=None, equalities=None)
    return Slopes(
        gradient=gradient,
        nearby_gradient=nearby_gradient,
        lagrangian_gradient=vectors.add(gradient, 1, vectors.unravel(pull, gradient)),
        images=images,
        rows=rows,
        fun=found.fun[0],
        aux=jax.tree.map(lambda leaf: leaf[0], found.aux),
    )


def slopes_by(
    context: Context, found: Values, jacobian: Array, nearby_gradient: Vector, multipliers: Array
) -> Slopes:
    """From a Jacobian that is held."""
    pull = vectors.unravel(vectors.matmul(multipliers, jacobian), found.gradient)
    return Slopes(
        gradient=found.gradient,
        nearby_gradient=nearby_gradient,
        lagrangian_gradient=vectors.add(found.gradient, 1, pull),
        images=vectors.matmul(probes(context, found.x).astype(jacobian.dtype), jacobian.T),
        rows=found.rows,
        fun=found.fun,
        aux=found.aux,
    )


class Survey(NamedTuple):
    unknowns: Array  # their number
    stationarity: Array  # the norm of the Lagrangian's gradient
    is_balanced: Array  # whether that gradient is small beside the gradient of f
    fun_reach: Array  # how far f changes if the unknowns move by their extents
    fun_size: Array  # the same; or if f has no slope, |f|, and failing that 1
    fun_rounding: Array  # what rounding x does to it
    # These are of each constraint.
    reach: Array  # how far it changes if the unknowns move by their extents
    margin: Array  # its distance from the nearer limit, on either side
    target_violation: Array
    allowed_violation: Array

    @classmethod
    def of(cls, context: Context, x: ArrayTree, slopes: Slopes) -> "Survey":
        values, lower, upper, *_ = slopes.rows
        images, eps = _finite(jnp.abs(slopes.images)), context.eps
        reach, magnitude = jnp.max(images, 0), _finite(jnp.abs(values))
        at_x = jnp.maximum(jnp.max(images[:2], 0), magnitude)

        def effect(sizes: Array, *gradients: Vector) -> Array:
            """Σ|gⱼ|·sizesⱼ, by the steepest of the gradients in each unknown."""
            steepest = jnp.max(_finite(jnp.abs(jnp.stack(list(map(vectors.ravel, gradients))))), 0)
            return jnp.sum(_finite(steepest * sizes)).astype(values.dtype)

        extent, unbalanced = context.extent(x), context.projected(x, slopes.lagrangian_gradient)
        fun_reach = effect(extent, slopes.gradient, slopes.nearby_gradient)
        most_left = _MOST_UNBALANCED * jnp.where(fun_reach > 0, fun_reach, jnp.inf)
        fun = jnp.abs(slopes.fun).astype(values.dtype)
        size = _finite(jnp.where(fun_reach > 0, fun_reach, fun))
        return cls(
            unknowns=jnp.asarray(extent.size, values.dtype),
            stationarity=context.norm(unbalanced),
            is_balanced=effect(extent, unbalanced) <= most_left,
            fun_reach=fun_reach,
            fun_size=jnp.where(size > 0, size, 1),
            fun_rounding=eps * effect(jnp.abs(context.flat(x)), slopes.gradient),
            reach=reach,
            margin=_finite(jnp.minimum(jnp.abs(values - lower), jnp.abs(values - upper))),
            target_violation=_TARGET_ULPS * eps * at_x,
            allowed_violation=jnp.maximum(
                eps**_ALLOWED_POWER * at_x, eps**_OF_EXTENT_POWER * reach
            ),
        )

    def is_feasible(self, violations: Array) -> Array:
        return jnp.all(jnp.abs(violations) <= self.allowed_violation)

    @property
    def sizes(self) -> Array:
        """Of the constraints. One that shows none is taken to be of unit size."""
        sizes = self.reach + self.margin
        return jnp.where(sizes > 0, sizes, 1)


def _finite(array: Array) -> Array:
    """A slope may be infinite on a bound, and then says nothing of size."""
    return jnp.where(jnp.isfinite(array), array, 0)
