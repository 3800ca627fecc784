"""What stays the same throughout a constrained solve."""

import dataclasses

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from jaxcg._arrays import vectors
from jaxcg._arrays.box import VectorBox
from jaxcg._arrays.layout import Layout
from jaxcg._arrays.vectors import Vector
from jaxcg._loop.limits import Limits
from jaxcg._loop.scales import sizes_of

# Unknowns that have shrunk by no more than this factor began at the right size.
_SLACK = 4
_CLOSE, _FAR_POWER = 10, 2  # extents, and a power of eps


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Context:
    x0: ArrayTree
    limits: Limits
    layout: Layout = dataclasses.field(metadata={"static": True})
    eps: float = dataclasses.field(metadata={"static": True})  # of x, f or c: the coarsest
    euclidean: bool = dataclasses.field(metadata={"static": True})  # the norm of `gtol`

    @property
    def box(self) -> VectorBox | None:
        like = self.layout.pack(self.x0)
        return self.limits.bounds and VectorBox.of(self.layout, self.limits.bounds, like)

    @property
    def start(self) -> ArrayTree:
        x, box = self.layout.pack(self.x0), self.box
        return self.layout.unpack(
            x if box is None else vectors.select(box.is_empty, x, box.clip(x))
        )

    def flat(self, x: ArrayTree) -> Array:
        return vectors.ravel(self.layout.pack(x))

    def tree(self, flat: Array) -> ArrayTree:
        return self.layout.unpack(vectors.unravel(flat, self.layout.pack(self.x0)))

    @property
    def flat_bounds(self) -> tuple[Array, Array]:
        if (box := self.box) is None:
            far = jnp.full_like(self.flat(self.x0), jnp.inf)
            return -far, far
        return vectors.ravel(box.lower), vectors.ravel(box.upper)

    def extent(self, x: ArrayTree) -> Array:
        """Of each unknown: its size at x, or at the start if that is more.

        If all have shrunk, the start was only too far out, and its sizes shrink with them.
        """
        sizes, first = jnp.abs(self.flat(x)), sizes_of((self.flat(self.start),))[0]
        shrinkage = jnp.max(sizes / first)
        shrinkage = jnp.where(shrinkage > 0, jnp.clip(_SLACK * shrinkage, self.eps**2, 1), 1)
        return jnp.maximum(sizes, shrinkage * first)

    def is_close(self, x: ArrayTree) -> Array:
        """Whether a violation at x is judged about as strictly as at the start."""
        return jnp.all(jnp.abs(self.flat(x)) <= _CLOSE * self.extent(self.start))

    def is_far(self, x: ArrayTree) -> Array:
        """Whether an unknown has grown as it does only if f is unbounded."""
        return jnp.any(self.eps**_FAR_POWER * jnp.abs(self.flat(x)) > self.extent(self.start))

    def projected(self, x: ArrayTree, gradient: Vector) -> Vector:
        """Less what presses on a bound."""
        box = self.box
        return gradient if box is None else box.project(self.layout.pack(x), gradient)

    def norm(self, gradient: Vector) -> Array:
        """The one that `gtol` bounds."""
        return (
            vectors.dot(gradient, gradient) ** 0.5 if self.euclidean else vectors.max_norm(gradient)
        )


start_of = jax.jit(lambda context: context.start)
