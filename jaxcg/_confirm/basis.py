"""Conjugate directions that span a small problem, and what they say of f around the candidate.

Scaled to sᵀy = 1, the directions along which f is a parabola are the rows of a factor Z of the
inverse Hessian, ZᵀZ. The others are flat: a symmetry, a plateau, a valley or a saddle.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._arrays.vectors import Vector, matmul, ravel, unravel
from jaxcg._confirm.candidate import Candidate, first_share
from jaxcg._confirm.look import NEAR
from jaxcg._confirm.probe_length import Outcome, Shape
from jaxcg._confirm.rounding import Rounding, step_rtol

# If f changes clearly only over this share of an unknown, it is worth a look so many times as long.
_LOOSE, _LOOK_LENGTH = 5e-3, 4
# No look moves an unknown by more than so many times itself.
_LONGEST_LOOK = 10
# Flat rows must promise so many times the gain of the rest. If not, the method is given them at
# this share of their length, so that it does not wander along them.
_VALLEY_GAIN, _UNUSED_ROW = 100, 0.01
# This share of a start, times the tolerance, stands clear of what rounding the start leaves.
_LEAST_OF_START = 1e-6


def indices(flat: Array) -> Array:
    return jnp.arange(len(flat), dtype=jnp.int32)


class Basis(NamedTuple):
    """It has a row for each unknown."""

    rows: Array  # the probes made, scaled to sᵀy = 1 if measured; then those to come
    shapes: Array  # the `Shape` of f along each
    walls: Array  # for each, whether a long try met one
    diagonal_roots: Array  # √Hᵢᵢ, as far as the probes made show it

    @classmethod
    def of_axes(cls, moves: Array) -> "Basis":
        """Before any probe."""
        return cls(
            rows=jnp.diag(moves),
            shapes=jnp.full(moves.size, int(Shape.LEVEL), jnp.int32),
            walls=jnp.zeros(moves.size, bool),
            diagonal_roots=jnp.zeros_like(moves),
        )

    @property
    def is_quadratic(self) -> Array:
        return self.shapes == int(Shape.PARABOLA)

    @property
    def is_measured(self) -> Array:
        return self.shapes != int(Shape.LEVEL)

    def with_row(
        self, index: Array, outcome: Outcome, new_part: Array, y: Array, couplings: Array
    ) -> "Basis":
        """Keep a probe that was measured. If it is a parabola, make later ones conjugate to it."""
        turns, unit = indices(y), jax.lax.rsqrt(outcome.sy)
        is_here = (turns == index) & outcome.is_measured
        row = jnp.where(outcome.is_measured, unit * new_part, 0)[None, :]
        overlaps = jnp.where(outcome.is_quadratic & (turns > index), unit * couplings, 0)
        roots = jnp.hypot(self.diagonal_roots, jnp.where(outcome.is_quadratic, unit * y, 0))
        return self._replace(
            rows=jnp.where(is_here[:, None], row, self.rows - overlaps[:, None] * row),
            shapes=jnp.where(is_here, outcome.shape, self.shapes),
            walls=self.walls | (is_here & outcome.has_met_wall),
            diagonal_roots=roots,
        )

    def heading(self, at: Candidate) -> tuple[Array, Array]:
        """-Zg for the rows that Newton's step uses, and the mask of those rows.

        A gradient across a symmetry gives its tangent a slope too, and a step by that would lead
        far away for nothing. So flat rows are used only if they promise far more than the rest.
        """
        has_slope = self.shapes >= int(Shape.VALLEY)
        heading = jnp.where(has_slope, -matmul(self.rows, ravel(at.free(at.gradient))), 0)
        across = jnp.sum(jnp.where(self.is_quadratic, heading, 0) ** 2)
        is_valley = jnp.sum(heading**2) > _VALLEY_GAIN * across
        is_used = jnp.where(is_valley, has_slope, self.is_quadratic)
        return jnp.where(is_used, heading, 0), is_used

    def _row_shares(self, at: Candidate) -> Array:
        """The largest entry of each row, as a share of its unknown."""
        return jnp.max(jnp.abs(self.rows) / ravel(at.sizes)[None, :], axis=1)

    def valley_gain(self, at: Candidate) -> Array:
        slopes = jnp.abs(matmul(self.rows, ravel(at.free(at.gradient))))
        gains = slopes / self._row_shares(at)
        return jnp.max(jnp.where(self.shapes == int(Shape.VALLEY), gains, 0))

    def _softest_weights(self, at: Candidate, rounding: Rounding) -> tuple[Array, Array]:
        """The rows' lengths L, and weights w such that s = Σ wᵢ·Lᵢ·rowᵢ is H⁻¹u, with sᵀHs = wᵀw.

        uᵀs sums the relative growth of the unknowns, so s gives the most growth for its cost in f.
        """
        # A row that is level or a tangent is a symmetry, and is left out.
        lengths = (self.shapes >= int(Shape.WALL)).astype(self.rows.dtype)
        # Noise may hide the slope of any flat row, so its whole unknown counts as free.
        free = jax.lax.rsqrt(rounding.clear_in_slopes) / first_share(at.eps)
        lengths = jnp.where(rounding.is_noisy & ~self.is_quadratic, free, lengths)
        growth = matmul(self.rows, jnp.sign(ravel(at.x)) / ravel(at.sizes))
        # Along a flat row some unknowns may grow as fast as others shrink.
        growth = jnp.where(self.is_quadratic, growth, jnp.copysign(self._row_shares(at), growth))
        # A row that met a wall is the likeliest tail, and others mixed in would only blur it.
        loosest_wall = jnp.argmax(jnp.where(self.walls, self._row_shares(at), 0))
        alone = (indices(growth) == loosest_wall.astype(jnp.int32)).astype(growth.dtype)
        is_alone = jnp.any(self.walls) & ~rounding.is_noisier_than_residuals
        lengths = jnp.where(is_alone, alone, lengths)
        return lengths, lengths * growth

    def flattest_direction(self, at: Candidate, rounding: Rounding) -> tuple[Vector, Array]:
        """The direction for the looks, and whether it is loose enough to be worth any.

        Its looseness is max |sᵢ|/|xᵢ| for the multiple s with sᵀHs = max(rounding, 2δ).
        """
        lengths, weights = self._softest_weights(at, rounding)
        move = matmul(lengths * weights, self.rows)
        shares = jnp.abs(move) / ravel(at.sizes)
        share, cost = jnp.max(shares), jnp.sum(weights**2)
        unnoticed = jnp.maximum(rounding.clear_in_slopes, jnp.sum(self.heading(at)[0] ** 2))
        looseness = jnp.where(cost > 0, share * jnp.sqrt(unnoticed / cost), 0)
        length = jnp.minimum(_LOOK_LENGTH * looseness / NEAR, 1)
        # A flat row found its wall on the way of its own unknown to zero, so the looks go that far.
        row = jnp.argmax(jnp.abs(weights))
        own_share = jnp.maximum(shares[row], share / _LONGEST_LOOK)
        share = jnp.where(self.is_quadratic[row] & ~self.walls[row], share, own_share)
        length = jnp.where(self.walls[row], 1, length)
        is_loose = (looseness > _LOOSE) | self.walls[row]
        return unravel(move * (length / share), at.gradient), is_loose

    def least_sizes(self, at: Candidate, rounding: Rounding) -> Array:
        """√(scale/Hᵢᵢ), the size at which an unknown begins to matter, but no more than its start.

        One that ends near zero never settles by its own size.
        """
        start_sizes = ravel(at.start_sizes)
        mattering = jnp.fmin(jnp.sqrt(rounding.scale) / self.diagonal_roots, start_sizes)
        return jnp.maximum(mattering, max(step_rtol(at.eps), _LEAST_OF_START) * start_sizes)

    def factor(self, is_used: Array, rounding: Rounding) -> Array:
        """Z, for a method to go on with. `is_used` is the mask that `heading` gives."""
        # A row that was not measured is scaled as if its curvature had only just failed to show.
        units = jnp.where(self.is_measured, _UNUSED_ROW, jax.lax.rsqrt(rounding.clear_in_slopes))
        return jnp.where(is_used, 1, units)[:, None] * self.rows
