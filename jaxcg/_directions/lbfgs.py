"""Limited-memory BFGS as a few matrix products.

With the pairs scaled to sᵀy = 1 and R the upper triangle of SᵀY, each loop of the two-loop
recursion is one triangular solve. R⁻¹ is kept instead of R: a new pair adds a column to it
and the oldest takes away a row, so nothing is ever solved, and pairs can lie in a ring.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._directions.base import Direction, Move, Proposal, Site
from jaxcg._vectors import Vector, matmul


class LBFGSMemory(NamedTuple):
    """A ring of pairs. One whose row and column of `inverse` are zero has no effect."""

    steps: Vector  # S, with a leading axis over pairs
    changes: Vector  # Y
    inverse: Array  # R⁻¹
    projection: Array  # Sᵀg at the last point
    scaling: Array  # γ; zero until a pair is known
    slot: Array  # where the next pair goes


@dataclasses.dataclass(frozen=True)
class LBFGS(Direction):
    """The quasi-Newton direction from the last `pairs` steps."""

    pairs: int

    def init(self, like: Vector) -> LBFGSMemory:
        zero = jnp.zeros((), vectors.scalar_dtype(like))
        ring = tuple(jax.lax.broadcast(block, (self.pairs,)) for block in vectors.zeros_like(like))
        row = jnp.zeros(self.pairs, zero.dtype)
        return LBFGSMemory(ring, ring, jnp.diag(row), row, zero, jnp.int32(0))

    def propose(self, memory: LBFGSMemory, move: Move, site: Site) -> Proposal:
        y, gradient = move.gradient_change, site.gradient
        scaling = move.sy / vectors.dot(y, site.precondition(y))
        usable = ~site.restart & (scaling > 0) & jnp.isfinite(scaling)
        scaling = jnp.where(usable, scaling, jnp.where(site.restart, 0, memory.scaling))
        unit = jnp.where(usable, jax.lax.rsqrt(move.sy), 0)
        slot = jnp.where(site.restart, 0, memory.slot)
        steps = _store(memory.steps, slot, usable, vectors.scale(unit * move.step, move.direction))
        changes = _store(memory.changes, slot, usable, vectors.scale(unit, y))

        projection = _project(steps, gradient)
        overlaps = projection - memory.projection if site.same_loss else _project(steps, y)
        new = jnp.arange(self.pairs, dtype=slot.dtype) == slot
        inverse = jnp.where(site.restart | new[:, None] | new[None, :], 0, memory.inverse)
        column = jnp.where(new, 1, -matmul(inverse, unit * overlaps))
        inverse = jnp.where(usable & new[None, :], column[:, None], inverse)

        first = matmul(inverse, projection)
        middle = site.precondition(vectors.subtract(_combine(first, changes), gradient))
        middle = vectors.scale(jnp.where(scaling > 0, scaling, 1), middle)
        second = matmul(first + _project(changes, middle), inverse)
        direction = vectors.subtract(middle, _combine(second, steps))

        slot = jnp.where(usable, (slot + 1) % self.pairs, slot)
        memory = LBFGSMemory(steps, changes, inverse, projection, scaling, slot)
        return Proposal(direction, vectors.dot(gradient, direction), usable, memory)


def _store(ring: Vector, slot: Array, usable: Array, vector: Vector) -> Vector:
    return tuple(
        jax.lax.dynamic_update_index_in_dim(rows, jnp.where(usable, block, 0), slot, 0)
        for rows, block in zip(ring, vector, strict=True)
    )


def _project(ring: Vector, vector: Vector) -> Array:
    """The inner product of each row with `vector`."""
    terms = (
        jnp.tensordot(
            rows,
            jnp.conj(block),
            block.ndim,
            precision="highest",
            out_sharding=vectors.replicated(block) if vectors.is_split(block) else None,
        ).real
        for rows, block in zip(ring, vector, strict=True)
    )
    return vectors.total(vector, terms)


def _combine(weights: Array, ring: Vector) -> Vector:
    return tuple(jnp.tensordot(weights.astype(r.dtype), r, 1, precision="highest") for r in ring)
