"""What the pass needs of a Jacobian J, however that is held."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxcg._arrays.vectors import matmul

RANK_ULPS = 4  # of the largest singular value: one below this is zero


class Step(NamedTuple):
    """The u that minimises ‖Au + b‖² + λ‖u‖², where A is J with weighted columns."""

    u: Array
    is_undamped: Array  # whether λ shortens no part of it by more than half
    products: Array | int = 0
    is_unfinished: Array | bool = False  # whether an iterative solver ran out


class Solver(Protocol):
    """A, factored if it can be."""

    def step(self, b: Array, damping: Array, eps: float, is_skipped: Array) -> Step:
        """If the step `is_skipped` it may be anything, and should cost little."""


class Jacobian(Protocol):
    @property
    def first_damping(self) -> float: ...

    def times(self, move: Array) -> Array: ...

    def transposed(self, rows: Array) -> Array: ...

    def column_norms(self) -> Array: ...

    def reach(self, sizes: Array) -> Array:
        """|J|·sizes: how far moves of these sizes can change each residual."""

    def with_rows(self, weights: Array) -> "Jacobian":
        """With each row multiplied by its weight."""

    def solver(self, weights: Array, column_norms: Array) -> Solver: ...


def norm(array: Array, axis: int = 0) -> Array:
    """Even where the squares would overflow or vanish."""
    largest = jnp.max(jnp.abs(array), axis, keepdims=True)
    scaled = array / jnp.where(largest > 0, largest, 1)
    return largest.squeeze(axis) * jnp.sqrt(jnp.sum(scaled**2, axis))


def flushed(array: Array) -> Array:
    """With zero for the subnormal numbers that a GPU keeps, whose inverses would overflow."""
    return jnp.where(jnp.abs(array) < jnp.finfo(array.dtype).tiny, 0, array)


def plain_norm(vector: Array) -> Array:
    """For one that has no units. It takes fewer kernels."""
    return jnp.sqrt(matmul(vector, vector))
