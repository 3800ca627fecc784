"""Barzilai and Borwein's spectral gradient direction, -λg."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import vectors
from jaxcg._arrays.vectors import Vector
from jaxcg._methods.directions.base import Direction, Move, Proposal, Site

# Without positive curvature to go by, each step is this much longer than the last, so that
# a search that only shrinks still crosses a long slope.
_GROWTH = 4.0


@dataclasses.dataclass(frozen=True)
class Spectral(Direction):
    """-λg, with λ from the last step."""

    long: bool = False
    # The published safeguard η. It is absolute; None stands for a scale-free one.
    bound: float | None = None

    def init(self, like: Vector) -> None:
        return None

    def propose(self, memory: None, move: Move, site: Site) -> Proposal:
        ascent = site.precondition(site.gradient)
        gg = vectors.dot(ascent, site.gradient)
        y = move.gradient_change
        ss = move.step**2 * vectors.dot(move.direction, move.direction)
        factor = ss / move.sy if self.long else move.sy / vectors.dot(y, site.precondition(y))
        natural: Array | bool = True
        if self.bound is None:
            longer = _GROWTH * move.step * -move.slope_before / gg
            factor = jnp.where((factor > 0) & jnp.isfinite(factor), factor, longer)
            natural = ~site.restart
        else:
            inside = (factor >= self.bound) & (factor <= 1 / self.bound)
            factor = jnp.where(inside, factor, 1 / jnp.clip(jnp.sqrt(gg), 1e-5, 1))
        factor = jnp.where(site.restart, 1, factor)
        return Proposal(vectors.scale(-factor, ascent), -factor * gg, natural, None)
