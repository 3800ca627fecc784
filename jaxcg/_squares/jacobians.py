"""A Jacobian J, held whole or known by its products, and the damped steps that it gives."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._arrays.vectors import matmul
from jaxcg._confirm.candidate import patternless
from jaxcg._methods.directions.truncated_cg import newton_step

_PROBES = 4
# By how much conjugate gradients shrink the residual of a damped step, and the power of eps for one
# that is not. A verdict rests on the latter.
_FORCING, _UNDAMPED_POWER = 0.03, 0.6


class Solver(NamedTuple):
    """For A, which is J with scaled columns."""

    # From b, the damping λ and whether to skip the work: the u that minimises ‖Au + b‖² + λ‖u‖²,
    # and the products that it took.
    step: Callable[[Array, Array, Array], tuple[Array, Array]]
    harmless: Array  # a damping up to this shortens no part of a step by more than half


def norm(array: Array, axis: int = 0) -> Array:
    """Even where the squares would overflow or vanish."""
    largest = jnp.max(jnp.abs(array), axis, keepdims=True)
    scaled = array / jnp.where(largest > 0, largest, 1)
    return largest.squeeze(axis) * jnp.sqrt(jnp.sum(scaled**2, axis))


class Matrix(NamedTuple):
    entries: Array

    def times(self, move: Array) -> Array:
        return matmul(self.entries, move)

    def transposed(self, rows: Array) -> Array:
        return matmul(rows, self.entries)

    def column_norms(self) -> Array:
        return norm(self.entries)

    def reach(self, sizes: Array) -> Array:
        """How far moves of these sizes can change each residual."""
        return matmul(jnp.abs(self.entries), sizes)

    def solver(self, weights: Array, eps: float) -> Solver:
        scaled = self.entries * weights[None, :]
        left, values, right = jnp.linalg.svd(jnp.where(jnp.isfinite(scaled), scaled, 0), False)
        kept = values > eps * values[0]

        def step(b: Array, damping: Array, _: Array) -> tuple[Array, Array]:
            factors = jnp.where(kept, -1 / (values + damping / values), 0)
            return matmul(factors * matmul(b, left), right), jnp.int32(0)

        return Solver(step, jnp.min(jnp.where(kept, values, jnp.inf)) ** 2)


class Products(NamedTuple):
    """Norms and reaches are estimates, from a few products with no pattern."""

    times: Callable[[Array], Array]
    transposed: Callable[[Array], Array]
    residuals: Array

    def column_norms(self) -> Array:
        return _typical(self.transposed, jnp.ones_like(self.residuals))

    def reach(self, sizes: Array) -> Array:
        return _typical(self.times, sizes)

    def solver(self, weights: Array, eps: float) -> Solver:
        def step(b: Array, damping: Array, skip: Array) -> tuple[Array, Array]:
            def curvature(u: tuple[Array, ...]) -> tuple[Array]:
                normal = weights * self.transposed(self.times(weights * u[0]))
                return (normal + jnp.maximum(damping, eps) * u[0],)

            forcing = jnp.where(damping > eps, _FORCING, eps**_UNDAMPED_POWER).astype(b.dtype)
            gradient, radius = weights * self.transposed(b), jnp.full((), jnp.inf, b.dtype)
            (u,), products = newton_step(curvature, lambda u: u, (gradient,), forcing, radius, skip)
            return u, products

        return Solver(step, jnp.full((), eps, weights.dtype))


def _typical(linear: Callable[[Array], Array], sizes: Array) -> Array:
    found = jax.lax.map(lambda k: linear(sizes * patternless((sizes,), k)[0]), jnp.arange(_PROBES))
    return norm(found) / _PROBES**0.5
