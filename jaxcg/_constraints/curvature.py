"""A preconditioner for the inner solver: the inverse Hessian of L, made afresh now and then.

Each equality gives L a steep direction. A dense BFGS matrix learns them all, and L-BFGS
learns a few. This is for the problems in between, such as a trajectory by collocation.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from jaxcg._arrays import control, vectors
from jaxcg._arrays.box import VectorBox
from jaxcg._arrays.dense import MOST_DENSE, Spectrum
from jaxcg._arrays.layout import widen
from jaxcg._constraints.context import Context
from jaxcg._constraints.state import Outer
from jaxcg._objective import derived
from jaxcg._objective.objective import TracedObjective, has_hessian
from jaxcg._objective.program import Operands, Program

_ITERATIONS_PER_REFRESH = 10
_MOST_UNKNOWNS, _FEWEST_EQUALITIES = 2000, 50
# Of the most negative eigenvalue, added to all. Where L is not convex the small ones are no guide.
_DAMPING = 0.1
_FLOOR_POWER = 0.75  # of eps: the least eigenvalue, beside the largest


def pays(augmented: Program, operands: Operands, equalities: int) -> bool:
    """Inequalities come and go too often for one Hessian to serve many iterations."""
    like = augmented.layout.vector_like()
    if not (MOST_DENSE < vectors.size(like) <= _MOST_UNKNOWNS and equalities >= _FEWEST_EQUALITIES):
        return False
    return has_hessian(augmented, operands, like)


def is_due(nit: Any) -> Any:
    """After so many iterations of a round. Each round also begins with a fresh one."""
    return (nit > 0) & (nit % _ITERATIONS_PER_REFRESH == 0)


def with_hessian_counted(outer: Outer) -> Outer:
    n = vectors.size(tuple(jax.tree.leaves(outer.start)))
    return outer._replace(spent=outer.spent._replace(nhev=outer.spent.nhev + n))


def preconditioned(augmented: Program, operands: Operands, x: ArrayTree) -> Program:
    """The same program with one more operand, the matrix from `inverse_hessian`."""
    layout = augmented.layout

    def precondition(operands: Operands, v: ArrayTree) -> ArrayTree:
        vector = tuple(map(widen, layout.pack(v)))
        return layout.unpack(
            vectors.unravel(vectors.matmul(operands[-1], vectors.ravel(vector)), vector)
        )

    like = layout.vector_like()
    matrix = jax.ShapeDtypeStruct(2 * (vectors.size(like),), vectors.scalar_dtype(like))
    stage = derived.stage_of(precondition, (matrix,), x)._replace(positions=(len(operands),))
    return dataclasses.replace(augmented, preconditioner=stage)


def inverse_hessian(
    augmented: Program, operands: Operands, context: Context, x: ArrayTree
) -> Array:
    """It takes n products. An unknown that a bound holds is coupled to no other."""
    objective, point = TracedObjective(augmented, operands), augmented.layout.pack(x)
    gradient, hessian = objective.evaluate(point).gradient, objective.hessian(point)
    flat = vectors.ravel(gradient)
    identity = jnp.eye(flat.size, dtype=flat.dtype)

    def column(unit: Array) -> Array:
        return vectors.ravel(hessian(vectors.unravel(unit, gradient)))

    matrix = control.mapped(column, identity, objective.work)
    is_kept = jnp.isfinite(matrix)
    box: VectorBox | None = context.box
    if box is not None:
        is_free = vectors.ravel(box.holding(point, gradient)) == 0
        is_kept &= (is_free[:, None] & is_free[None, :]) | (identity != 0)
    spectrum = Spectrum.of(jnp.where(is_kept, matrix, 0))
    sizes = jnp.abs(spectrum.values) + _DAMPING * jnp.maximum(-spectrum.values[0], 0)
    sizes = jnp.maximum(sizes, context.eps**_FLOOR_POWER * jnp.maximum(jnp.max(sizes), 1))
    factor = spectrum.scaling[:, None] * spectrum.basis * sizes[None, :] ** -0.5
    return vectors.matmul(factor, factor.T)
