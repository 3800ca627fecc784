"""Al-Baali's self-scaled Broyden family, with the choices of Urbán, Stefanou and Pons (2025)."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxcg._methods.directions.base import Move
from jaxcg._methods.directions.bfgs import BFGS, BFGSMemory
from jaxcg._methods.directions.factor import broyden_update


@dataclasses.dataclass(frozen=True)
class SelfScaledBroyden(BFGS):
    """Each update picks its member of the family, and a scaling, from the step just taken."""

    name = "ssbroyden"

    def updated(self, memory: BFGSMemory, move: Move, d: Array, zy: Array) -> tuple[Array, Array]:
        # The identity has no units, so it first takes those of the step.
        root = jnp.where(memory.informed, 1, jnp.sqrt(move.sy / jnp.sum(zy * zy)))
        zs, zy = memory.heading * (move.step / root), root * zy
        b, h = jnp.sum(zs * zs) / move.sy, jnp.sum(zy * zy) / move.sy
        a = jnp.maximum(b * h - 1, jnp.finfo(b.dtype).eps)
        # h(1 - c), without the cancellation as c nears 1.
        low = jnp.minimum(1, h / ((1 + a) * (1 + jnp.sqrt(a / (1 + a)))))
        high = jnp.minimum(1, 1 / b)
        theta = jnp.maximum((low - 1) / a, jnp.minimum(1 / low, (1 - b) / b))
        sigma = jnp.maximum(1 + a * theta, low)
        q = sigma ** (1 / (1 - d.size) if d.size > 1 else 0.0)
        tau = jnp.where(theta <= 0, jnp.minimum(high * q, sigma), high * jnp.minimum(q, 1 / theta))
        kappa = (1 - theta) / sigma / (1 + jnp.sqrt((1 + a) / sigma))
        lean = kappa * (h * zs - zy)
        factor = broyden_update(root * memory.factor, move.step * d, zy, move.sy, lean, tau)
        return factor, jnp.isfinite(kappa) & (tau > 0)
