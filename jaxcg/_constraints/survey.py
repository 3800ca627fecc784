"""The sizes of f and of each constraint near a point, which take the units out of every test.

They come from a few products with the constraints' Jacobian J, which is never held.
"""

from typing import NamedTuple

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

PRODUCTS = 4
# The violation that is aimed for is so many ulps of what x does to a constraint.
_AIMED_ULPS = 2
# The rounding in other constraints can keep it from that, so eps to this power of it will do.
_ALLOWED_POWER = 0.75
_ADVICE = "JAX cannot differentiate `constraints`. Give the offending part a `jax.custom_jvp`."


class Slopes(NamedTuple):
    """What a driver finds at a point."""

    gradient: Vector  # of f
    pull: Vector  # Jᵀλ
    images: Array  # J times each of the `probes`
    rows: Rows


def probes(context: Context, x: ArrayTree) -> Array:
    """x shows the size of a sum, and mixed signs that of a difference. Two go by the extent."""
    flat, extent = context.flat(x), context.extent(x)
    signs = jax.vmap(lambda draw: patternless((flat,), draw)[0])(jnp.arange(3, dtype=jnp.int32))
    return jnp.stack([flat, signs[0] * flat, signs[1] * extent, signs[2] * extent])


def slopes_at(
    program: Program, operands: Operands, context: Context, x: ArrayTree, multipliers: Array
) -> Slopes:
    objective, point = TracedObjective(program, operands), program.layout.pack(x)

    def values(flat: Array) -> Array:
        return rows_at(
            program, operands, program.layout.unpack(vectors.unravel(flat, point))
        ).values

    gradient, flat = objective.evaluate(point).gradient, context.flat(x)
    with explained(_ADVICE):
        images = jax.lax.map(objective.linearise(values, flat), probes(context, x))
        (pull,) = jax.vjp(values, flat)[1](multipliers)
    rows = rows_at(program, operands, x)._replace(outputs=None, equalities=None)
    return Slopes(gradient=gradient, pull=vectors.unravel(pull, gradient), images=images, rows=rows)


class Survey(NamedTuple):
    gradient: Vector  # of f
    stationarity: Array  # the norm of the Lagrangian's gradient
    fun_reach: Array  # how far f changes if the unknowns move by their extents
    fun_rounding: Array  # what rounding x does to it
    # These are of each constraint.
    reach: Array
    margin: Array  # its distance from the nearer limit, on either side
    aimed: Array  # violations, as above
    allowed: Array

    @classmethod
    def of(cls, context: Context, x: ArrayTree, slopes: Slopes) -> "Survey":
        values, lower, upper, *_ = slopes.rows
        images, eps = _finite(jnp.abs(slopes.images)), context.eps
        sizes = jnp.stack([jnp.abs(context.flat(x)), context.extent(x)])
        effects = _finite(jnp.abs(vectors.ravel(slopes.gradient))[None] * sizes).astype(
            values.dtype
        )
        reach, magnitude = jnp.max(images, 0), _finite(jnp.abs(values))
        return cls(
            gradient=slopes.gradient,
            stationarity=context.norm(x, vectors.add(slopes.gradient, 1, slopes.pull)),
            fun_reach=jnp.sum(effects[1]),
            fun_rounding=eps * jnp.sum(effects[0]),
            reach=reach,
            margin=_finite(jnp.minimum(jnp.abs(values - lower), jnp.abs(values - upper))),
            aimed=_AIMED_ULPS * eps * jnp.maximum(jnp.max(images[:2], 0), magnitude),
            # Terms that cancel, as in eˣ - 1, do not show at x. They do at the extent.
            allowed=eps**_ALLOWED_POWER * jnp.maximum(reach, magnitude),
        )

    @property
    def sizes(self) -> Array:
        """Of the constraints. One that shows none is taken to be of unit size."""
        sizes = self.reach + self.margin
        return jnp.where(sizes > 0, sizes, 1)


def _finite(array: Array) -> Array:
    """A slope may be infinite on a bound, and then says nothing of size."""
    return jnp.where(jnp.isfinite(array), array, 0)
