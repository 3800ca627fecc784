"""What a confirmation is told, and what its model of f reports.

Every value and gradient is in one unit, which may be any.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import vectors
from jaxcg._arrays.box import VectorBox, any_of, where, without
from jaxcg._arrays.vectors import LinearMap, Vector, entrywise
from jaxcg._confirm.rounding import Rounding


def first_share(eps: float) -> float:
    """The first probe of an unknown, over its size: the usual step of a central difference."""
    return eps ** (1 / 3)


def share_moved(move: Vector, x: Vector, start_sizes: Vector) -> Array:
    """The largest entry of a move, as a share of its unknown now or at the start."""
    shares = entrywise(lambda d, x, size: d / jnp.maximum(jnp.abs(x), size), move, x, start_sizes)
    return vectors.max_norm(shares)


class Candidate(NamedTuple):
    """A point that may be a minimum."""

    x: Vector
    gradient: Vector
    magnitude: Array  # |f|
    fallen: Array  # how far f has fallen since the start
    start_sizes: Vector  # of the unknowns; all are positive
    eps: float
    box: VectorBox | None = None
    preconditioner: LinearMap | None = None
    frozen: Vector | None = None  # a mask of unknowns that are to stay as they are

    @property
    def sizes(self) -> Vector:
        """Of each unknown, now or at the start."""
        return entrywise(lambda x, size: jnp.maximum(jnp.abs(x), size), self.x, self.start_sizes)

    def free(self, vector: Vector) -> Vector:
        """With zeros for the unknowns that are frozen, or that bounds hold."""
        held = self.box and self.box.holding(self.x, self.gradient)
        return without(self.frozen, without(held, vector))

    def first_rounding(self) -> Rounding:
        """Before any probe has measured curvature or noise."""
        zero = jnp.zeros_like(self.magnitude)
        return Rounding(
            eps=zero + self.eps,
            magnitude=self.magnitude,
            fallen=self.fallen,
            first_order=vectors.absolute_dot(self.x, self.free(self.gradient)),
            second_order=zero,
            noise=zero,
        )

    def first_moves(self) -> Vector:
        """For each unknown, a short move towards zero, which is the way off most plateaus."""
        share = first_share(self.eps)

        def move(x: Array, size: Array) -> Array:
            length = share * jnp.where(x == 0, size, jnp.maximum(jnp.abs(x), share * size))
            return jnp.where(x > 0, -length, length)

        return self.free(self.with_room(entrywise(move, self.x, self.start_sizes)))

    def with_room(self, moves: Vector) -> Vector:
        """Each move reversed if it would meet a bound."""
        if self.box is None:
            return moves
        cramped = self.box.blocking(vectors.add(self.x, 1, moves), moves)
        return where(cramped, vectors.scale(-1, moves), moves)

    def meets_bound(self, direction: Vector) -> Array | bool:
        """Whether the ray in this direction ends at a bound, however far off."""
        if self.box is None:
            return False

        def ends(d: Array, lower: Array, upper: Array) -> Array:
            return jnp.where(jnp.isfinite(jnp.where(d > 0, upper, lower)), d, 0)

        return any_of(entrywise(ends, direction, self.box.lower, self.box.upper))


class Sample(NamedTuple):
    """What lay at the end of a probe, a move from the candidate."""

    asked: Vector
    moved: Vector  # the same once rounded, and kept within bounds
    change: Array  # in f
    gradient: Vector


class Findings(NamedTuple):
    """What a finished model says."""

    step: Vector  # Newton's
    predicted_reduction: Array  # in f, by that step
    is_minimum: Array
    is_minimum_if_stalled: Array  # the same, should going on gain nothing
    noise: Array  # in f, if it is more than rounding; else 0
    sizes: Vector  # of moves of the unknowns that change f alike
    factor: Array | None = None  # Z, with ZᵀZ the inverse Hessian
    heading: Array | None = None  # -Zg, so that the step is Zᵀ times it
