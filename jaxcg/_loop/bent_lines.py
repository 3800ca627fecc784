"""Within bounds a line is clip(x + α·d), which bends wherever an unknown meets its bound."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import control, vectors
from jaxcg._arrays.box import VectorBox, any_of, where, without
from jaxcg._arrays.layout import widen
from jaxcg._arrays.vectors import Vector, select
from jaxcg._loop.state import State
from jaxcg._loop.trial_points import difference
from jaxcg._methods.directions.base import Proposal
from jaxcg._objective.objective import Objective
from jaxcg._objective.outputs import Evaluation


def _stopped(box: VectorBox, state: State) -> Vector:
    """The mask of unknowns that the line has taken to a bound."""
    return where_moving(state.direction, box.blocking(state.x, state.direction))


def is_bent(box: VectorBox, state: State) -> Array:
    return any_of(_stopped(box, state))


def straightened(box: VectorBox, state: State) -> State:
    """The same state on the straight line from the origin to the current point."""
    cursor, moved = state.cursor, difference(state.x, state.origin)
    chord = vectors.scale(jnp.where(cursor.step > 0, 1 / cursor.step, 0), moved)
    direction = where(_stopped(box, state), chord, state.direction)
    lost = vectors.dot(state.origin_gradient, vectors.subtract(direction, state.direction))
    slope = vectors.dot(where_moving(direction, state.gradient), direction)
    cursor = cursor._replace(origin_slope=cursor.origin_slope + lost, slope=slope)
    return state._replace(direction=direction, cursor=cursor)


def where_moving(direction: Vector, vector: Vector) -> Vector:
    return where(direction, vector, vectors.zeros_like(vector))


def inward(box: VectorBox, x: Vector, gradient: Vector, proposal: Proposal) -> Proposal:
    """Less what would move a held unknown or leave the box at once. It is no less steep."""
    d, held = proposal.direction, box.holding(x, gradient)
    kept = without(box.blocking(x, d), without(held, d))
    gained = vectors.dot(without(held, gradient), vectors.subtract(kept, d))
    return proposal._replace(direction=kept, slope=proposal.slope + gained)


def evaluate(
    box: VectorBox, objective: Objective, x: Vector, may_repeat: Array
) -> tuple[Evaluation, Array]:
    """What lies at x, and the evaluations made.

    A gradient that is 0/0 on a bound, as that of 0·log x is, is taken again from just inside.
    """

    def wanted(carry: tuple[Evaluation, Array]) -> Array:
        found, count = carry
        undefined = jnp.isfinite(found.fun) & jnp.isnan(vectors.dot(found.gradient, found.gradient))
        return (count == 0) | ((count == 1) & may_repeat & undefined & any_of(box.touching(x)))

    def attempt(carry: tuple[Evaluation, Array]) -> tuple[Evaluation, Array]:
        first, count = carry
        found = objective.evaluate(select(count == 0, x, box.just_inside(x)))
        return select(count == 0, found, first._replace(gradient=found.gradient)), count + 1

    shapes = objective.shapes._replace(gradient=None)
    blank = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
    blank = blank._replace(gradient=vectors.zeros_like(tuple(map(widen, x))))
    return control.while_loop(wanted, attempt, (blank, jnp.int32(0)))
