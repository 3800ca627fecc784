"""An inverse Hessian, up to a factor, learned from the pairs (s, y) at no evaluation.

A network's Hessian is nearly a Kronecker product in each weight matrix. So, with Y a matrix's part
of y, each short side keeps the sum of YYᵀ or YᵀY, once the other side has scaled Y, and scales by
its inverse root. All else is the learned diagonal, pooled along those sides. With no such side,
that is the whole scaling.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import control, vectors
from jaxcg._arrays.layout import Layout
from jaxcg._arrays.vectors import LinearMap, Vector, matmul
from jaxcg._methods.directions import diagonal
from jaxcg._methods.directions.matrices import Matrices

# Roots are taken again when the number of pairs, with a head start, has grown by a share. Fresh
# ones save iterations, so the share goes by the root of their cost beside a gradient's.
_HEAD_START, _SHARE_AT_EQUAL_COST, _LEAST_SHARE, _MOST_SHARE = 4, 0.12, 0.04, 0.3
_HEAD_START_IF_HELD, _LEAST_IF_HELD = 16, 0.2  # since CG must restart each time
# Of the mean eigenvalue: the damping, and more of it until there have been so many pairs.
_DAMPING, _TRUSTED_AGE = 2e-3, 1.5
# Every eigenvalue of a root is then at least this share of its true value.
_ROOT_ACCURACY = 0.7

_Sides = tuple[tuple[Array, ...], ...]  # for each stack, one array for each dense side


class Factored(NamedTuple):
    """The sums so far, and the weights and roots in use, which change only now and then."""

    squares: diagonal.Squares
    sums: _Sides
    weights: Vector
    roots: _Sides


@dataclasses.dataclass(frozen=True)
class Scaling:
    """It is symmetric and positive definite, and the identity until it has learned something."""

    matrices: Matrices = dataclasses.field(default_factory=Matrices)
    held: bool = False  # whether even a diagonal must stay the same for a while, as CG needs
    share: float = _MOST_SHARE

    def fitted(self, layout: Layout, like: Vector, work: float) -> "Scaling":
        """For parameters with these leaves, and a value that takes so many operations."""
        matrices = self.matrices if self.matrices.stacks else Matrices.of(layout, like)
        share = _SHARE_AT_EQUAL_COST * math.sqrt(matrices.root_work / max(work, 1))
        least = _LEAST_IF_HELD if self.held else _LEAST_SHARE
        return Scaling(matrices, self.held, min(max(share, least), _MOST_SHARE))

    def init(self, like: Vector) -> Any:
        if not (self.matrices.stacks or self.held):
            return diagonal.init(like)
        parts = self.matrices.split(vectors.zeros_like(like))
        squares = diagonal.init(self._pooled(parts))
        sums = tuple(
            tuple(
                jnp.zeros((len(p), p.shape[a], p.shape[a]), p.dtype)
                for a in self.matrices.dense_axes(s)
            )
            for s, p in zip(self.matrices.stacks, parts, strict=False)
        )
        ones = vectors.entrywise(lambda zero: zero + 1, squares.steps)
        return Factored(squares, sums, ones, jax.tree.map(lambda a: a + _identity(a), sums))

    def learn(self, state: Any, step: Vector, change: Vector, restart: Array, bounded: bool) -> Any:
        """From a pair scaled to sᵀy = 1. A restart forgets everything, NaN included."""
        pair = diagonal.filled(step, change) if bounded else (step, change)
        if not isinstance(state, Factored):
            return diagonal.update(state, map(diagonal.squared, pair), restart)
        parts = list(map(self.matrices.split, pair))
        squares = (self._pooled(diagonal.squared(part)) for part in parts)
        grams = self._grams(state, self.matrices.split(change) if bounded else parts[1])
        state = state._replace(
            squares=diagonal.update(state.squares, squares, restart),
            sums=diagonal.accumulated(state.sums, grams, state.squares.age, restart),
        )

        def refresh() -> tuple[Vector, _Sides]:
            damping = _DAMPING + (_TRUSTED_AGE / jnp.maximum(state.squares.age, 1)) ** 3
            weights = diagonal.weights(state.squares, [part.size for part in parts[0]])
            return weights, _by_size(lambda sums: inverse_root(sums, damping, due), state.sums)

        due = restart | self.is_fresh(state)
        weights, roots = control.cond(due, refresh, lambda: (state.weights, state.roots))
        return state._replace(weights=weights, roots=roots)

    def map(self, state: Any) -> LinearMap:
        if not isinstance(state, Factored):
            weights = diagonal.weights(state, modest=True)
            return lambda vector: vectors.times(weights, vector)

        def apply(vector: Vector) -> Vector:
            parts = list(vectors.times(state.weights, self.matrices.split(vector)))
            for index, stack in enumerate(self.matrices.stacks):
                roots = zip(self.matrices.dense_axes(stack), state.roots[index], strict=True)
                parts[index] = _scaled(parts[index], dict(roots))
            return self.matrices.join(tuple(parts), vector)

        return apply

    def is_fresh(self, state: Factored) -> Array:
        """Whether the last pair brought new weights and roots."""
        ages = state.squares.age - jnp.arange(2, dtype=state.squares.age.dtype)
        head_start = _HEAD_START_IF_HELD if self.held else _HEAD_START
        now, before = jnp.floor(jnp.log1p(ages / head_start) / math.log1p(self.share))
        return now > before

    def _pooled(self, parts: Vector) -> Vector:
        pairs = zip(self.matrices.stacks, parts, strict=False)
        pooled = [jnp.mean(part, self.matrices.dense_axes(s), keepdims=True) for s, part in pairs]
        return (*pooled, *parts[len(pooled) :])

    def _grams(self, state: Factored, parts: Vector) -> _Sides:
        """For each dense side, of the matrix as its other side has scaled it."""
        found = []
        for stack, part, weights, roots in zip(
            self.matrices.stacks, parts, state.weights, state.roots, strict=False
        ):
            axes = self.matrices.dense_axes(stack)
            part *= weights / jnp.mean(weights, (1, 2), keepdims=True)
            sides = dict(zip(axes, roots, strict=True))
            scaled = [_scaled(part, {a: sides[a] for a in axes if a != axis}) for axis in axes]
            pairs = zip(axes, scaled, strict=True)
            found.append(tuple(matmul(m, m.mT) if a == 1 else matmul(m.mT, m) for a, m in pairs))
        return tuple(found)


def _scaled(stack: Array, roots: dict[int, Array]) -> Array:
    """By the root of each of these axes."""
    for axis, root in roots.items():
        stack = matmul(root, stack) if axis == 1 else matmul(stack, root)
    return stack


def longest_side(state: Any) -> int:
    """Of those that are dense."""
    roots = jax.tree.leaves(state.roots) if isinstance(state, Factored) else []
    return max((root.shape[-1] for root in roots), default=0)


def inverse_root(sums: Array, damping: Array, wanted: Array | bool = True) -> Array:
    """((A/mean eigenvalue + damping)/(1 + damping))^(-½) for each A, or else the identity.

    By Newton-Schulz steps, each stretched to suit the least eigenvalue that there can be. Under
    `vmap` both branches of a `cond` run, so the steps are left out unless `wanted`.
    """
    identity, damping = _identity(sums), damping.astype(sums.dtype)
    matrix = sums / jnp.mean(jnp.diagonal(sums, 0, 1, 2), 1)[:, None, None]
    matrix = jnp.where(jnp.isfinite(matrix).all((1, 2), keepdims=True), matrix, identity)
    matrix = (matrix + damping * identity) / (1 + damping)
    largest = jnp.linalg.norm(matrix, axis=(1, 2), keepdims=True)

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        root, whitened, least = carry
        stretch = 3 / (1 + least + least**2)
        factor = jnp.sqrt(stretch) / 2 * (3 * identity - stretch * whitened)
        least *= jnp.sqrt(stretch) / 2 * (3 - stretch * least**2)
        return matmul(root, factor), matmul(factor, matmul(whitened, factor)), least

    least = jnp.sqrt(damping / (1 + damping) / largest)
    first: tuple[Array, ...] = identity * jax.lax.rsqrt(largest), matrix / largest, least
    root = control.while_loop(lambda c: wanted & (jnp.min(c[2]) < _ROOT_ACCURACY), improve, first)[
        0
    ]
    return (root + root.mT) / 2


def _identity(like: Array) -> Array:
    return jnp.eye(like.shape[-1], dtype=like.dtype)[None]


def _by_size(function: Callable[[Array], Array], sides: _Sides) -> _Sides:
    """Of each side, in one call for all of a size."""
    leaves, structure = jax.tree.flatten(sides)
    for kind in dict.fromkeys((leaf.shape[-1], leaf.dtype) for leaf in leaves):
        chosen = [i for i, leaf in enumerate(leaves) if (leaf.shape[-1], leaf.dtype) == kind]
        results = function(jnp.concatenate([leaves[index] for index in chosen]))
        split = jax.lax.split(results, [len(leaves[index]) for index in chosen])
        for index, result in zip(chosen, split, strict=True):
            leaves[index] = result
    return jax.tree.unflatten(structure, leaves)
