"""The model B of the Lagrangian's Hessian, held as a factor F of its inverse: B⁻¹ = FFᵀ.

A step s = Fp then has sᵀBs = pᵀp. In those *whitened* coordinates the unknowns have no units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._arrays.dense import Spectrum
from jaxcg._arrays.vectors import matmul

# Powell's damping: an update leaves at least this share of the curvature along the step.
_LEAST_SHARE = 0.2
# A direction in which no curvature is found keeps this share of the model's.
_FLAT_SHARE = 0.1
_RESOLUTIONS = 4  # an eigenvalue below so many is rounding


def diagonal(gradient: Array, extent: Array) -> Array:
    """The factor whose step along the gradient has a length of 1, as a share of the extent."""
    effects = jnp.abs(gradient * extent)
    largest = jnp.max(effects)
    size = jnp.where(largest > 0, largest * jnp.linalg.norm(effects / largest), 1)
    return jnp.diag(extent / size**0.5)


def updated(factor: Array, p: Array, y: Array) -> Array:
    """By damped BFGS, for a whitened step and change of gradient (Nocedal and Wright, §18.3)."""
    pp, py = jnp.sum(p * p), jnp.sum(p * y)
    share = jnp.where(py < _LEAST_SHARE * pp, (1 - _LEAST_SHARE) * pp / (pp - py), 1)
    y, py = share * y + (1 - share) * p, jnp.maximum(py, _LEAST_SHARE * pp)
    change = jnp.where(py > 0, p / (pp**0.5 * py**0.5) - y / py, 0)
    return factor + jnp.outer(matmul(factor, p), change)


class Measurement(NamedTuple):
    factor: Array
    is_convex: Array
    negative_curvature: Array  # a step with sᵀHs = -1, or zero if there is none


def measured(factor: Array, tangents: Array, images: Array) -> Measurement:
    """The factor with the true curvature along the tangents.

    `tangents` are orthonormal or zero rows, whitened, and `images` are the Hessian times each of
    them as a step. Negative curvature is turned over.
    """
    steps, is_used = matmul(tangents, factor.T), jnp.any(tangents != 0, 1)
    reduced = matmul(steps, images.T)
    is_finite = jnp.all(jnp.isfinite(reduced))
    reduced = jnp.where(is_finite, (reduced + reduced.T) / 2, 0)
    spectrum = Spectrum.of(reduced + jnp.diag(~is_used).astype(factor.dtype))
    values, vectors, scaling = spectrum
    floor = _RESOLUTIONS * spectrum.resolution
    modelled = jnp.minimum(jnp.sum((scaling[:, None] * vectors) ** 2, 0), 1)
    flat = jnp.maximum(_FLAT_SHARE * modelled, floor)
    sizes = jnp.where(jnp.abs(values) > floor, jnp.abs(values), flat)
    root = scaling[:, None] * matmul(vectors / sizes[None] ** 0.5, vectors.T)
    is_convex, whitened = is_finite & (values[0] > floor), matmul(steps.T, root)
    # The other directions are made conjugate to the tangents, so that B and the Hessian agree on
    # those in full. Without that the multipliers lag, and convergence is only linear.
    others = factor - matmul(steps.T, tangents)
    others -= jnp.where(is_convex, matmul(whitened, matmul(root.T, matmul(images, others))), 0)
    softest = matmul(scaling * vectors[:, 0], steps) / sizes[0] ** 0.5
    return Measurement(
        factor=others + matmul(whitened, tangents),
        is_convex=is_convex,
        negative_curvature=jnp.where(values[0] < -floor, softest, 0),
    )
