"""Limited-memory BFGS as a few matrix products.

With the pairs scaled to sᵀy = 1 and R the upper triangle of SᵀY, each loop of the two-loop
recursion is one triangular solve. R⁻¹ is kept instead of R: a new pair adds a column to it
and the oldest takes away a row, so nothing is ever solved, and pairs can lie in a ring.
"""

import dataclasses
import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import control, vectors
from jaxcg._arrays.layout import Layout
from jaxcg._arrays.vectors import LinearMap, Vector, matmul
from jaxcg._methods.directions.base import Direction, Move, Proposal, Site
from jaxcg._methods.directions.scaling import Scaling

_Pair = tuple[Vector, Vector]

_CACHED_BYTES = 2**21


class LBFGSMemory(NamedTuple):
    """A ring of pairs. One whose row and column of `inverse` are zero has no effect."""

    steps: Vector  # S, with a leading axis over pairs
    changes: Vector  # Y
    inverse: Array  # R⁻¹
    projection: Array  # Sᵀg at the last point
    scaling: Array  # γ; zero until a pair is known
    slot: Array  # where the next pair goes
    squares: Any  # what the scaling has learned, or None


@dataclasses.dataclass(frozen=True)
class LBFGS(Direction):
    """The quasi-Newton direction from the last `pairs` steps."""

    pairs: int
    rescale: bool = False
    probes: bool = False
    kronecker: Scaling | None = None
    in_use: Any = None  # how many of the pairs, if not all; see `dials`

    def fitted(self, layout: Layout, like: Vector, work: float) -> Direction:
        kronecker = self.kronecker and self.kronecker.fitted(layout, like, work)
        return dataclasses.replace(self, kronecker=kronecker)

    def init(self, like: Vector) -> LBFGSMemory:
        zero = jnp.zeros((), vectors.scalar_dtype(like))
        ring = tuple(jax.lax.broadcast(block, (self.pairs,)) for block in vectors.zeros_like(like))
        row = jnp.zeros(self.pairs, zero.dtype)
        squares = self._scaling.init(like) if self.rescale else None
        return LBFGSMemory(ring, ring, jnp.diag(row), row, zero, jnp.int32(0), squares)

    @property
    def _scaling(self) -> Scaling:
        return self.kronecker or Scaling()

    def wants_probe(self, minibatch: Array | bool) -> Array | bool:
        return self.probes

    def recent_steps(self, memory: LBFGSMemory) -> Vector:
        return _combine(jnp.diagonal(memory.inverse), memory.steps)

    def propose(self, memory: LBFGSMemory, move: Move, site: Site) -> Proposal:
        y, gradient = move.gradient_change, site.gradient
        usable = ~site.restart & _is_positive(move.sy / vectors.dot(y, y))
        step, change = move.normalised(usable)
        slot = jnp.where(site.forgets, 0, memory.slot)
        steps, changes = _store((memory.steps, memory.changes), slot, usable, (step, change))

        initial, squares = _initial_matrix(self._scaling, memory.squares, step, change, site)
        scaling = move.sy / vectors.dot(y, initial(y))
        last_scaling = jnp.where(site.forgets, 0, memory.scaling)
        scaling = jnp.where(usable & _is_positive(scaling), scaling, last_scaling)

        projection = _project(steps, gradient)
        overlaps = projection - memory.projection if site.same_loss else _project(steps, y)
        new = jnp.arange(len(projection), dtype=slot.dtype) == slot
        inverse = jnp.where(site.forgets | new[:, None] | new[None, :], 0, memory.inverse)
        column = jnp.where(new, 1, -matmul(inverse, jax.lax.rsqrt(move.sy) * overlaps))
        inverse = jnp.where(usable & new[None, :], column[:, None], inverse)

        first = matmul(inverse, projection)
        middle = initial(vectors.subtract(_combine(first, changes), gradient))
        middle = vectors.stored(vectors.scale(jnp.where(scaling > 0, scaling, 1), middle))
        second = matmul(first + _project(changes, middle), inverse)
        direction = vectors.subtract(middle, _combine(second, steps))

        rows = len(projection) if self.in_use is None else self.in_use
        slot = jnp.where(usable, (slot + 1) % rows, slot)
        memory = LBFGSMemory(steps, changes, inverse, projection, scaling, slot, squares)
        natural = usable | (site.restart & (scaling > 0))
        return Proposal(direction, vectors.dot(gradient, direction), natural, memory)


def _is_positive(number: Array) -> Array:
    return (number > 0) & jnp.isfinite(number)


def _initial_matrix(
    scaling: Scaling, squares: Any, step: Vector, change: Vector, site: Site
) -> tuple[LinearMap, Any]:
    """The preconditioner while there is one, and else the learned scaling."""
    preconditioned = site.has_preconditioner
    if squares is None or preconditioned is True:
        return site.precondition, squares
    restart, bounded = site.forgets | preconditioned, site.on_bounds is not None
    squares = scaling.learn(squares, step, change, restart, bounded)
    learned = scaling.map(squares)
    return lambda vector: learned(site.precondition(vector)), squares


def _store(rings: _Pair, slot: Array, usable: Array, pair: _Pair) -> _Pair:
    """The rings with the pair in `slot`. What an unusable pair leaves there is never used."""

    def write(rings: _Pair) -> _Pair:
        put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=slot, axis=0)
        return jax.tree.map(put, rings, pair)

    if all(block.ndim <= 1 for block in pair[0]):
        return vectors.stored(write(rings))
    # The products flatten a ring of matrices, and XLA would fuse the write with that reshape
    # and copy the whole ring. Control flow between them prevents it.
    return control.update_if(usable, write, rings)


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
    """The weighted sum of the rows."""

    def combine(rows: Array) -> Array:
        factors = weights.astype(rows.dtype)
        if rows.size * rows.dtype.itemsize <= _CACHED_BYTES:
            return jnp.tensordot(factors, rows, 1, precision="highest")
        # Unlike a product, a sum of terms runs on every core and fuses with what reads it.
        return functools.reduce(operator.add, map(operator.mul, factors, rows))

    return tuple(map(combine, ring))
