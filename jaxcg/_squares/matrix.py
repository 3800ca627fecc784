"""A Jacobian that is held whole. Its steps never square it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._arrays.vectors import matmul
from jaxcg._objective.work import known_length
from jaxcg._squares.factorisations import svd
from jaxcg._squares.jacobians import RANK_ULPS, Solver, Step, norm

# For Gram–Schmidt. With more entries an SVD is as quick, and with more columns it is surer of rank.
_MOST_TINY, _MOST_TINY_COLUMNS = 2**15, 32


def is_tiny(m: int, n: int) -> bool:
    """Whether a solve does without LAPACK, so that XLA can make one kernel of it."""
    return n <= _MOST_TINY_COLUMNS and (known_length(m) + n) * (n + 1) <= _MOST_TINY


class Matrix(NamedTuple):
    """A `Jacobian`."""

    entries: Array

    @property
    def first_damping(self) -> float:
        """Further steps are cheap, and an undamped one from a rough start may reach a plateau."""
        return 0.01

    def times(self, move: Array) -> Array:
        return matmul(self.entries, move)

    def transposed(self, rows: Array) -> Array:
        return matmul(rows, self.entries)

    def column_norms(self) -> Array:
        return norm(self.entries)

    def reach(self, sizes: Array) -> Array:
        return matmul(jnp.abs(self.entries), sizes)

    def with_rows(self, weights: Array) -> "Matrix":
        return Matrix(weights[:, None] * self.entries)

    def solver(self, weights: Array, column_norms: Array) -> Solver:
        weighted = self.entries * weights[None, :]
        if is_tiny(*weighted.shape):
            return _GramSchmidt.of(weighted, column_norms * weights)
        return _SVD(*svd(jnp.where(jnp.isfinite(weighted), weighted, 0)))


class _SVD(NamedTuple):
    left: Array
    values: Array
    right: Array

    def step(self, b: Array, damping: Array, eps: float, is_skipped: Array) -> Step:
        values = self.values
        is_kept = values > RANK_ULPS * eps * values[0]
        factors = jnp.where(is_kept, -1 / (values + damping / values), 0)
        u = matmul(factors * matmul(b, self.left), self.right)
        return Step(u=u, is_undamped=jnp.all(~is_kept | (damping <= values**2)))


class _GramSchmidt(NamedTuple):
    """The modified process on the rows (Av, v), in the inner product Av·Aw + λv·w.

    Each v begins as a unit vector. A last row begins as (b, 0), and ends as (Au + b, u).
    """

    rows: Array
    column_norms: Array  # of A

    @classmethod
    def of(cls, matrix: Array, column_norms: Array) -> "_GramSchmidt":
        units = jnp.diag((column_norms > 0).astype(column_norms.dtype))
        return cls(rows=jnp.concatenate([matrix.T, units], 1), column_norms=column_norms)

    def step(self, b: Array, damping: Array, eps: float, is_skipped: Array) -> Step:
        m, n = b.size, len(self.rows)
        in_image = jnp.arange(m + n) < m
        least_damping = (eps * jnp.max(self.column_norms)) ** 2
        metric = jnp.where(in_image, 1, jnp.maximum(damping, least_damping))
        # Times the squares of a row, these give ‖Av‖² less the square of its rounding, and ‖v‖².
        rounding = ((1 + n**0.5) * eps * self.column_norms) ** 2
        in_v = jnp.where(in_image, 0, jnp.ones_like(damping))
        measures = jnp.stack([jnp.pad(-rounding, (m, 0), constant_values=1), in_v])

        def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            rows, shortening = carry
            beyond_rounding, squared_v = matmul(measures, rows[k] ** 2)
            # An image that is only rounding is none, and the step gets no part along that v.
            is_null = beyond_rounding <= 0
            row = jnp.where(is_null & in_image, 0, rows[k])
            inner = matmul(rows, metric * row)
            inverse = jnp.where(inner[k] > 0, 1 / inner[k], 0)
            shortening += jnp.where(is_null, 0, damping * inverse * squared_v)
            return rows - (inverse * inner)[:, None] * row[None, :], shortening

        rows = jnp.concatenate([self.rows, jnp.pad(b, (0, n))[None, :]])
        # The shortening is the sum of λ/(σ² + λ) over the singular values.
        rows, shortening = jax.lax.fori_loop(0, n, eliminate, (rows, 0 * damping))
        return Step(u=rows[n, m:], is_undamped=shortening <= 0.5)
