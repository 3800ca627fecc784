"""The covariance of a least-squares fit."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._arrays.vectors import matmul
from jaxcg._squares import losses
from jaxcg._squares.factorisations import svd
from jaxcg._squares.jacobians import RANK_ULPS, norm

# Of a direction that the residuals do not fix: a smaller part in an unknown is rounding.
_PART_POWER = 0.4


def covariance(
    jacobian: Array,
    r: Array,
    is_free: Array,
    eps: float,
    *,
    absolute_sigma: bool,
    loss: str,
    f_scale: Any,
) -> tuple[Array, Array]:
    """s²·(JᵀJ)⁻¹, with NaN for each free unknown that the residuals do not fix.

    With ψ the slope of half the loss in r, s² is Huber's Σψ²/(m - n) over the square of the mean
    of ψ′. With `absolute_sigma` it is 1, and each row of J has the weight √(ψ/r) instead.
    Also the roots of the diagonal, which may be in range where it is not.
    """
    # A row that is masked out is zero, whatever the unknowns.
    is_datum = (r != 0) | jnp.any(jacobian != 0, axis=1)
    psi, curvature = _influence(r, loss, f_scale)
    if absolute_sigma:
        shares = jnp.where(r == 0, 1, psi / jnp.where(r == 0, 1, r))
        jacobian = jnp.sqrt(jnp.maximum(shares, 0))[:, None] * jacobian
    root, rank, is_fixed = _inverse_root(jnp.where(is_free[None, :], jacobian, 0), eps)
    if not absolute_sigma:
        spare = jnp.sum(is_datum, dtype=r.dtype) - rank
        mean = jnp.mean(curvature, where=is_datum)
        root *= jnp.where((spare > 0) & (mean > 0), norm(psi) / jnp.sqrt(spare) / mean, jnp.nan)
    matrix = jnp.where(is_fixed[:, None] & is_fixed[None, :], matmul(root.T, root), jnp.nan)
    matrix = jnp.where(is_free[:, None] & is_free[None, :], matrix, 0)
    return matrix, jnp.where(is_free, jnp.where(is_fixed, norm(root), jnp.nan), 0)


def _influence(r: Array, loss: str, f_scale: Any) -> tuple[Array, Array]:
    """ψ and ψ′. They are found in units of `f_scale`, so that no square leaves the range."""
    if loss == "linear":
        return r, jnp.ones_like(r)
    f_scale = jnp.asarray(f_scale).astype(r.dtype)
    slope = jax.grad(lambda r: jnp.sum(losses.weighted(r, loss, 1.0) ** 2) / 2)
    psi, curvature = jax.jvp(slope, (r / f_scale,), (jnp.ones_like(r),))
    return f_scale * psi, curvature


def _inverse_root(jacobian: Array, eps: float) -> tuple[Array, Array, Array]:
    """B with BᵀB = (JᵀJ)⁺; the rank of J; and whether each unknown is clear of its null space."""
    m, n = jacobian.shape
    columns = norm(jacobian)
    weights = jnp.where(columns > 0, 1 / columns, 0)
    scaled = jnp.pad(jacobian * weights[None, :], [(0, max(n - m, 0)), (0, 0)])
    is_finite = jnp.isfinite(scaled).all()
    _, values, turns = svd(jnp.where(is_finite, scaled, 0))
    is_kept = values > RANK_ULPS * eps * values[0]
    root = jnp.where(is_kept, 1 / values, 0)[:, None] * turns * weights[None, :]
    is_fixed = is_finite & (norm(jnp.where(is_kept[:, None], 0, turns)) <= eps**_PART_POWER)
    return root, jnp.sum(is_kept, dtype=values.dtype), is_fixed
