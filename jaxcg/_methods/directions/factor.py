"""Changes to Z, a square factor of an inverse Hessian H = ZᵀZ. Each costs O(n²)."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import control
from jaxcg._arrays.vectors import matmul


def broyden_update(
    factor: Array, s: Array, zy: Array, sy: Array, lean: Array, tau: Array | float
) -> Array:
    """The factor of (H - HyyᵀH/yᵀHy + φ·yᵀHy·vvᵀ)/τ + ssᵀ/sᵀy, with v = s/sᵀy - Hy/yᵀHy.

    `lean` is κ·yᵀHy·Z⁻ᵀv, where (1 + κa)² = 1 + φa and a = yᵀHy·vᵀH⁻¹v. Zero gives DFP's update.
    """
    yhy, root = jnp.sum(zy * zy), jax.lax.rsqrt(jnp.asarray(tau, sy.dtype))
    hy = matmul(zy, factor) / yhy
    with_s = zy * jax.lax.rsqrt(yhy) * jax.lax.rsqrt(sy) + lean * (root / sy)
    return root * (factor - (zy + lean)[:, None] * hy[None, :]) + with_s[:, None] * s[None, :]


def decoupled(factor: Array, mask: Array) -> Array:
    """Z with each masked unknown on its own, and on the rest the inverse of the reduced Hessian.

    Only an unknown that is still coupled costs anything.
    """
    places = jnp.arange(len(mask), dtype=jnp.int32)
    apart = places[:, None] != places[None, :]

    def coupled(factor: Array) -> Array:
        links = (jnp.abs(factor) > 0) & apart
        return mask & (jnp.any(links, 0) | jnp.any(links, 1))

    def decouple(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        factor, pending = carry
        index = jnp.argmax(pending).astype(jnp.int32)
        here, column = places == index, jax.lax.dynamic_index_in_dim(factor, index, 1, False)
        # A reflection leaves ZᵀZ as it is, and gathers this column in its own row.
        length = jnp.sqrt(jnp.sum(column**2))
        normal = column / length + jnp.where(here, jnp.where(column < 0, -1, 1), 0).astype(
            column.dtype
        )
        reflected = (
            factor - (2 * normal / jnp.sum(normal**2))[:, None] * matmul(normal, factor)[None]
        )
        alone = jnp.where(apart, 0, length)
        return jnp.where(here[:, None] | here[None, :], alone, reflected), pending & ~here

    return control.while_loop(lambda c: jnp.any(c[1]), decouple, (factor, coupled(factor)))[0]
