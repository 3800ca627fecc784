"""What a direction is told, and what it answers."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import vectors
from jaxcg._arrays.layout import Layout
from jaxcg._arrays.vectors import LinearMap, Vector


class Move(NamedTuple):
    """The step just taken, s = step · direction. Both of its ends are of one loss."""

    direction: Vector
    step: Array
    gradient_change: Vector  # y
    change: Array  # in f
    slope_before: Array
    slope_after: Array
    noise: Array  # a change in f below this may be rounding
    bent: Array | None = None  # whether bounds turned it from the direction that was proposed

    @property
    def dy(self) -> Array:
        return self.slope_after - self.slope_before

    @property
    def sy(self) -> Array:
        return self.step * self.dy

    def normalised(self, usable: Array) -> tuple[Vector, Vector]:
        """s and y scaled to sᵀy = 1, or zeros if they are not `usable`."""
        unit, zeros = jax.lax.rsqrt(self.sy), vectors.zeros_like(self.direction)
        s, y = vectors.scale(unit * self.step, self.direction), self.gradient_change
        return vectors.select(usable, (s, vectors.scale(unit, y)), (zeros, zeros))


class Site(NamedTuple):
    """The point from which a direction is wanted."""

    gradient: Vector
    restart: Array  # if so, the move and the memory may hold anything, NaN included
    # Whether `gradient` is the one at the move's end. Between minibatches, or once projected
    # on bounds, it is not.
    same_loss: bool = True
    preconditioner: LinearMap | None = None
    # False while a preconditioner that comes and goes is the identity.
    preconditioned: Array | bool = True
    minibatch: Array | bool = False  # whether the loss has changed since the move
    hessian: Callable[[], LinearMap] | None = None
    retry: Array | bool = False  # a search has just failed, so only -g will do
    on_bounds: Vector | None = None  # a mask
    warm: Array | bool = False  # whether the memory outlives this restart

    @property
    def forgets(self) -> Array:
        return self.restart & jnp.logical_not(self.warm)

    @property
    def has_preconditioner(self) -> Array | bool:
        """Whether one is in force, so that a learned diagonal must stand aside."""
        return self.preconditioner is not None and self.preconditioned

    def precondition(self, vector: Vector) -> Vector:
        return vector if self.preconditioner is None else self.preconditioner(vector)


class Proposal(NamedTuple):
    """A direction to search along."""

    direction: Vector
    slope: Array
    natural: Array | bool  # whether a step of 1 is its own estimate of the step
    memory: Any
    hessian_products: Array | int = 0


class Direction(abc.ABC):
    """A rule for the next direction, over a memory of plain arrays."""

    def fitted(self, layout: Layout, like: Vector, work: float) -> "Direction":
        """The rule for parameters with these leaves, if a value takes so many operations."""
        return self

    @abc.abstractmethod
    def init(self, like: Vector) -> Any:
        """A memory of the right shapes, for gradients like this one."""

    @abc.abstractmethod
    def propose(self, memory: Any, move: Move, site: Site) -> Proposal:
        """Learn from the last move, and choose where to go."""

    def wants_probe(self, minibatch: Array | bool) -> Array | bool:
        """Whether a value-only probe pays, to place the first trial near the line's minimum."""
        return True

    def recent_steps(self, memory: Any) -> Vector | None:
        """The sum of those that it remembers, each scaled to sᵀy = 1; or None."""
        return None

    def adopt(self, memory: Any, factor: Array, heading: Array) -> Any:
        """The memory had ZᵀZ been its inverse Hessian and Zᵀ·heading its direction, or None."""
        return None
