"""Within bounds a line is clip(x + α·d), which bends wherever an unknown meets its bound."""

import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import vectors
from jaxcg._arrays.box import VectorBox, any_of, where, without
from jaxcg._arrays.layout import widen
from jaxcg._arrays.vectors import Vector, entrywise, select
from jaxcg._loop.state import State
from jaxcg._loop.trial_points import difference
from jaxcg._methods.directions.base import Proposal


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


def roomier(box: VectorBox, x: Vector, length: Array, direction: Vector, weights: Vector) -> Vector:
    """The direction, or its opposite if the box cuts less off that at this length."""
    origin, wide = tuple(map(widen, x)), VectorBox(*(tuple(map(widen, side)) for side in box))

    def cut_off(direction: Vector) -> Array:
        wanted = vectors.add(origin, length, direction)
        cut = vectors.subtract(wanted, wide.clip(wanted))
        shares = entrywise(lambda c, d: jnp.where(d == 0, 0, c / d), cut, direction)
        return vectors.dot(vectors.times(weights, shares), shares)

    opposite = vectors.scale(-1, direction)
    return select(cut_off(opposite) < cut_off(direction), opposite, direction)
