"""The inverse of a Hessian, as accurate as its products allow, whatever the units.

Along the axes, rounding in a Hessian grows by its condition number on inversion. Measured again
along directions that nearly whiten it, the rounding grows only by the root of that.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import control
from jaxcg._arrays.vectors import matmul, select

# The Hessian at a point, times each column. It is also told the roots of its diagonal, so far.
Products = Callable[[Array, Array, Array], Array]

_ROUNDS = 3
# Curvatures are relative to the diagonal. Below eps to this power, one is zero.
_ZERO_POWER = 1.5
# The curvature must not change by more than this share when x is polished. One that is within so
# many ulps of zero could pass by chance, so it has to do better.
_STEADY, _WEAK_ULPS, _STEADY_IF_WEAK = 0.25, 100, 0.02
_MOST_POLISH = 1e-3  # of x, or of its standard error
_JITTER_ULPS = 2
# Of a unit direction that has no inverse: a smaller part in an unknown is rounding.
_PART_POWER, _CLEAR_PART = 0.4, 1e-2
# Of a right-hand side, once whitened: a smaller part in those directions is rounding.
_CLEAR_LACK = 0.03


class Whitened(NamedTuple):
    """B with BᵀHB diagonal. A column whose sign is zero has no curvature."""

    basis: Array
    signs: Array  # that diagonal
    scales: Array  # the roots of H's diagonal
    faint: Array  # the weak directions as first measured, before whitening mixed them with the rest
    # Redundant unknowns leave a curvature as large as the gradient is, which a polish changes.
    drift: Array  # that change in BᵀHB

    def solve(self, right: Array) -> Array:
        """Leaves out the null space that a symmetry gives."""
        return matmul(self.basis, self.signs * matmul(right, self.basis))

    def can_solve(self, right: Array, eps: float) -> Array:
        """Whether `right` keeps clear of that null space, as an invariant does."""
        parts = matmul(right, self.basis)
        largest = jnp.max(jnp.abs(parts))
        parts, faint = parts / largest, matmul(right, self.faint) / largest
        solution, lengths = self.signs * parts, _lengths(self.scales, self.basis)
        lacking, size = (
            jnp.where(self.signs == 0, parts**2 / (eps * lengths), 0),
            jnp.sum(solution**2),
        )
        steady = jnp.abs(matmul(solution, matmul(self.drift, solution))) <= _STEADY_IF_WEAK * size
        most = _CLEAR_LACK**2 * size
        return (jnp.sum(lacking) <= most) & (steady | (jnp.sum(faint**2) <= most))

    def inverse(self, whitened: Array, eps: float) -> tuple[Array, Array]:
        """H⁻¹ from BᵀHB, with NaN for each unknown that lacks a steady and positive curvature.

        Also the projector on the columns of B that have one.
        """
        sound, identity = self.signs > 0, jnp.diag(jnp.ones_like(self.signs))
        both, good = sound[:, None] & sound[None, :], jnp.where(sound[None, :], self.basis, 0)
        changes, turns = jnp.linalg.eigh(jnp.where(both, self.drift, 0))
        turned = matmul(good, turns)
        weak = _lengths(self.scales, matmul(self.basis, turns)) * (_WEAK_ULPS * eps) > 1
        steady = jnp.abs(changes) <= jnp.where(weak, _STEADY_IF_WEAK, _STEADY)

        whitened = jnp.where(both, (whitened + whitened.T) / 2, identity)
        matrix = matmul(good, jnp.linalg.solve(whitened, good.T))
        spread = jnp.sum(jnp.where(steady[None, :], self.scales[:, None] * turned, 0) ** 2, 1)
        least = jnp.minimum(eps**_PART_POWER * jnp.sqrt(jnp.maximum(spread, 1)), _CLEAR_PART)
        clear = jnp.maximum(self._parts(self.basis, ~sound), self._parts(turned, ~steady)) <= least
        kept = jnp.where(sound[:, None] & steady[None, :], turns, 0)
        matrix = jnp.where(clear[:, None] & clear[None, :], (matrix + matrix.T) / 2, jnp.nan)
        return matrix, matmul(kept, kept.T)

    def _parts(self, columns: Array, chosen: Array) -> Array:
        """The part that each unknown has in the chosen columns."""
        shares = (self.scales[:, None] * columns) ** 2 / _lengths(self.scales, columns)[None, :]
        return jnp.sqrt(jnp.sum(jnp.where(chosen[None, :], shares, 0), 1))


def _lengths(scales: Array, columns: Array) -> Array:
    """Squared, in the units in which H has a unit diagonal."""
    return jnp.sum((scales[:, None] * columns) ** 2, 0)


def whiten(products: Products, x: Array, gradient: Array, eps: float, likelihood: bool) -> Whitened:
    """At x, where f has this gradient. The last round measures again at a polished x.

    Unless f is a `likelihood`, its units mean nothing, and clear curvatures are taken at once.
    """

    def measure(carry: tuple[Array, Whitened]) -> tuple[Array, Whitened]:
        turn, old = carry
        last = turn == _ROUNDS
        point = jnp.where(last, _polished(x, gradient, old, eps, likelihood), x)
        matrix = matmul(old.basis.T, products(point, old.basis, old.scales))
        diagonal = jnp.sqrt(jnp.abs(jnp.diagonal(matrix)))
        units = jnp.where((turn == 0) & (diagonal > 0), diagonal, 1)
        values, turns = jnp.linalg.eigh(matrix / units[:, None] / units[None, :])
        basis, scales = matmul(old.basis / units[None, :], turns), old.scales * units
        sizes, zero = jnp.abs(values), jnp.maximum(eps**_ZERO_POWER * _lengths(scales, basis), eps)
        basis *= jax.lax.rsqrt(jnp.maximum(sizes, zero))[None, :]
        weak = ~(sizes > eps**0.5)
        faint = jnp.where(turn == 0, jnp.where(weak[None, :], basis, 0), old.faint)
        signs = jnp.where(sizes > zero, jnp.sign(values), 0)
        new = Whitened(basis, signs, scales, faint, old.drift)
        new = select(last, old._replace(drift=matrix - jnp.diag(old.signs)), new)
        clear = (not likelihood) & (turn == 0) & ~jnp.any(weak)
        return jnp.where(clear, _ROUNDS + 1, turn + 1), new

    ones = jnp.ones_like(x)
    first = control.varying(
        control.varying_axes(x), Whitened(jnp.diag(ones), ones, ones, *[jnp.diag(0 * ones)] * 2)
    )
    return control.while_loop(lambda carry: carry[0] <= _ROUNDS, measure, (jnp.int32(0), first))[1]


def _polished(x: Array, gradient: Array, known: Whitened, eps: float, likelihood: bool) -> Array:
    """x after a short Newton step, and a change of its last bits."""
    step = -known._replace(signs=jnp.maximum(known.signs, 0)).solve(gradient)
    length = jnp.linalg.norm(known.scales * step)
    most = _MOST_POLISH * (float(likelihood) + jnp.linalg.norm(known.scales * x))
    step *= jnp.where(length > most, most / length, 1)
    return (x + step) * (1 + _JITTER_ULPS * eps)
