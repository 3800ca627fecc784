"""Models of the Hessian at one point, built from the change in the gradient over probes.

Probes are moves s from that point, and y is the change in g over each.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import vectors
from jaxcg._arrays.box import without
from jaxcg._arrays.vectors import Vector, entrywise, matmul

# The dense model takes a probe for each unknown.
MOST_DENSE = 200
# A change in a gradient below this share of it may be rounding.
RESOLVED_SHARE = 1e-3
# Of the longest move of an unknown for its size: those that come so near it are probed with it.
_SUSPECT_SHARE = 0.5


class Pair(NamedTuple):
    """What a finished probe measured."""

    s: Vector
    y: Vector
    sy: Array
    exact: Array  # whether it lay on a parabola, so that later probes can build on it
    counts: Array  # whether Newton's step may move along it


class Newton(NamedTuple):
    """What a finished model says."""

    step: Vector
    sizes: Vector  # of the unknowns, up to a factor
    factor: Array | None  # Z, with ZᵀZ the inverse Hessian
    heading: Array | None  # the step is Zᵀ times it


class Dense(NamedTuple):
    """A probe for each unknown, made conjugate to those before it.

    So each measures only curvature that is new, at a length of its own. That resolves a narrow
    valley even in float32, where differences along the axes would not.
    """

    rows: Array  # probes made, scaled to sᵀy = 1; then those to come
    exact: Array  # for each, as in `Pair`
    counts: Array
    stiffness: Array  # the root of the Hessian's diagonal, from the probes made

    @classmethod
    def of(cls, moves: Vector) -> "Dense":
        flat = vectors.ravel(moves)
        none = jnp.zeros(flat.size, bool)
        return cls(jnp.diag(flat), none, none, jnp.zeros_like(flat))

    @property
    def size(self) -> int:
        return len(self.rows)

    def next_probe(self, index: Array, held: Vector | None) -> Array:
        """The first from `index` on that is of a free unknown."""
        if held is None:
            return index
        places = jnp.arange(self.size, dtype=index.dtype)
        return jnp.min(jnp.where((places >= index) & (vectors.ravel(held) == 0), places, self.size))

    def probe(self, index: Array, like: Vector) -> Vector:
        return vectors.unravel(jax.lax.dynamic_index_in_dim(self.rows, index, 0, False), like)

    def importance(self, index: Array, like: Vector) -> Vector:
        """Of each move in a probe. That of its own unknown counts for more than all the rest."""
        own = jnp.arange(self.size, dtype=index.dtype) == index
        return vectors.unravel(jnp.where(own, self.size**2, 1).astype(self.rows.dtype), like)

    def new_part(self, s: Vector, y: Vector) -> tuple[Vector, Array]:
        """What of s is conjugate to the probes made, and the part of sᵀy that the rest has."""
        overlaps = jnp.where(self.exact, matmul(self.rows, vectors.ravel(y)), 0)
        known = vectors.unravel(matmul(overlaps, self.rows), s)
        return vectors.subtract(s, known), jnp.sum(overlaps**2)

    def gross(self, s: Vector) -> Array:
        """sᵀ·diag(H)·s, as far as H is known."""
        return jnp.sum((self.stiffness * vectors.ravel(s)) ** 2)

    def learn(self, index: Array, pair: Pair, gradient: Vector) -> "Dense":
        places, unit = jnp.arange(self.size, dtype=index.dtype), jax.lax.rsqrt(pair.sy)
        coupling = jnp.where(places > index, matmul(self.rows, vectors.ravel(pair.y)), 0)
        overlaps = jnp.where(pair.exact, unit * coupling, 0)
        # At a saddle such as that of u·v at zero, f falls only where two unknowns move together.
        level = ~pair.exact & (vectors.dot(gradient, pair.s) == 0) & jnp.isfinite(coupling)
        own = vectors.ravel(self.probe(index, pair.s))
        signs = jnp.sign(coupling) * jnp.sign(jnp.sum(own * vectors.ravel(pair.s)))
        paired = self.rows - jnp.where(level, signs, 0)[:, None] * own[None, :]
        row = jnp.where(pair.counts, unit * vectors.ravel(pair.s), 0)[None, :]
        here = (places == index) & pair.counts
        rows = jnp.where(here[:, None], row, paired - overlaps[:, None] * row)
        stiffness = jnp.hypot(
            self.stiffness, jnp.where(pair.exact, unit * vectors.ravel(pair.y), 0)
        )
        return Dense(rows, self.exact | (here & pair.exact), self.counts | here, stiffness)

    def newton(self, gradient: Vector, unit: Array) -> Newton:
        """A probe that found nothing counts, for the sizes alone, as having sᵀy = 1/unit²."""
        factor = jnp.where(self.counts, 1, unit)[:, None] * self.rows
        heading = jnp.where(self.counts, -matmul(self.rows, vectors.ravel(gradient)), 0)
        sizes = jnp.max(jnp.abs(factor), axis=0)
        step = vectors.unravel(matmul(heading, self.rows), gradient)
        return Newton(step, vectors.unravel(sizes, gradient), factor, heading)


class Diagonal(NamedTuple):
    """One probe moves every unknown, for a diagonal; the last follows that diagonal's step.

    Coupling can hide how little curvature an unknown has. So if the step is longer than the first
    probe, one between them moves only the unknowns that it would move most. This finds an unknown
    that a method has left behind for its size, but not a narrow valley.
    """

    move: Vector  # the next probe, or the last one scaled to sᵀy = 1
    sizes: Vector
    reach: Array  # of the step, as a multiple of the first probe

    @classmethod
    def of(cls, moves: Vector) -> "Diagonal":
        return cls(moves, moves, jnp.zeros((), vectors.scalar_dtype(moves)))

    @property
    def size(self) -> int:
        return 3

    def next_probe(self, index: Array, held: Vector | None) -> Array:
        return jnp.where((index == 1) & ~(self.reach > 1), 2, index)

    def probe(self, index: Array, like: Vector) -> Vector:
        return self.move

    def importance(self, index: Array, like: Vector) -> Vector:
        return entrywise(jnp.ones_like, like)

    def new_part(self, s: Vector, y: Vector) -> tuple[Vector, Array]:
        return s, jnp.zeros((), vectors.scalar_dtype(s))

    def gross(self, s: Vector) -> Array:
        return jnp.zeros((), vectors.scalar_dtype(s))

    def learn(self, index: Array, pair: Pair, gradient: Vector) -> "Diagonal":
        s, y, sy, _, counts = pair

        first, last = index == 0, index == self.size - 1

        def size(s: Array, y: Array, g: Array, known: Array) -> Array:
            change = jnp.abs(y) + RESOLVED_SHARE * jnp.abs(g)
            measured = jnp.sqrt(jnp.where(change > 0, jnp.abs(s) / change, 0))
            return jnp.where(first | (~last & counts & (s != 0)), measured, known)

        def share(d: Array, move: Array) -> Array:
            return jnp.where(move == 0, 0, jnp.abs(d / move))

        def probe(d: Array, share: Array) -> Array:
            left_out = first & (reach > 1) & (share < _SUSPECT_SHARE * reach)
            return jnp.where(left_out, 0, -d / reach.astype(d.dtype))

        sizes = entrywise(size, s, y, gradient, self.sizes)
        ascent = vectors.times(sizes, vectors.times(sizes, gradient))
        shares = entrywise(share, ascent, self.move)
        reach = jnp.where(first, vectors.max_norm(vectors.to_real(shares)), self.reach)
        usable = (reach > 0) & jnp.isfinite(reach)
        move = vectors.select(
            usable, entrywise(probe, ascent, shares), vectors.scale(-1, self.move)
        )
        unit = vectors.select(counts, vectors.scale(jax.lax.rsqrt(sy), s), vectors.zeros_like(s))
        return Diagonal(vectors.select(last, unit, move), sizes, reach)

    def newton(self, gradient: Vector, unit: Array) -> Newton:
        step = vectors.scale(-vectors.dot(gradient, self.move), self.move)
        return Newton(step, self.sizes, None, None)


def blank(moves: Vector, held: Vector | None) -> Dense | Diagonal:
    """The model for so many unknowns, whose first probes move each by about this much."""
    if vectors.size(moves) <= MOST_DENSE:
        return Dense.of(moves)
    return Diagonal.of(without(held, moves))
