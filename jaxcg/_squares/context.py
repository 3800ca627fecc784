"""What stays the same throughout a solve. It knows nothing of the residuals but their precision."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import vectors
from jaxcg._arrays.box import VectorBox
from jaxcg._arrays.vectors import Vector


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Context:
    """The pass sees the unknowns as one flat real array."""

    x0: Vector
    box: VectorBox | None
    maxiter: Any = 0
    eps: float = dataclasses.field(metadata={"static": True})
    is_robust: bool = dataclasses.field(default=False, metadata={"static": True})  # its loss
    # Whether there are as many equations as unknowns, and no robust loss.
    is_square: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def start(self) -> Array:
        return self.inside(vectors.ravel(self.x0))

    def vector(self, x: Array) -> Vector:
        return vectors.unravel(x, self.x0)

    def inside(self, x: Array) -> Array:
        """Rounded as the user's leaves are, and within the bounds."""
        return vectors.ravel(self.box.clip(self.vector(x)) if self.box else self.vector(x))

    def blocked(self, x: Array, move: Array) -> Array:
        """Whether each unknown is on a bound that is in the way."""
        if self.box is None:
            return jnp.zeros_like(x, bool)
        return vectors.ravel(self.box.blocking(self.vector(x), self.vector(jnp.sign(move)))) != 0

    def with_room(self, x: Array, move: Array) -> Array:
        """The move, reversed in each unknown whose bound is in the way."""
        return jnp.where(self.blocked(x, move), -move, move)

    def off_bounds(self, x: Array, sizes: Array) -> Array:
        """An ulp inside them, since a root or a power may have no finite slope on its bound."""
        if self.box is None:
            return x
        on_lower, on_upper = (self.blocked(x, move).astype(x.dtype) for move in (-sizes, sizes))
        ulps = self.eps * jnp.where(x == 0, sizes, jnp.abs(x))
        return self.inside(x + (on_lower - on_upper) * ulps)
