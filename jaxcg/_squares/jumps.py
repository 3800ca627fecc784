"""Moves that the Jacobian would not suggest. Each is a list of points, tried until one will do."""

import abc
import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._arrays.patternless import patternless
from jaxcg._squares.checks import SAME_LEVEL
from jaxcg._squares.context import Context
from jaxcg._squares.point import LEAST_EFFECT, Point
from jaxcg._squares.state import State

# A nudge moves each unknown by the first share of its extent, or until ‖r‖ changes by the second.
_OF_X, _OF_RESIDUALS = 0.03, 0.1
# Beside a wall of NaN, each try goes the other way and is shorter.
_NUDGES = (-0.5) ** np.arange(12)
# If the model would remove more than this share of f, it points to a root.
_REMOVABLE = 0.5
# A look is at an unknown's start, at a multiple of its value now, or at one of its first size.
_FACTORS = np.c_[[0.3, 0.1, 0.01, 1e-3, 1e-6, 3, 10, 100, 1e3, 1e6, -1, -1e3]]
_LOOKS = np.vstack([[1, 0, 0], _FACTORS * [0, 1, 0], _FACTORS * [0, 0, 1]])
# A look has shown an effect if a residual changed by so many times its rounding.
_CHANGE_ULPS = 16
# An unknown below each of these shares of its size, in turn, is tried at zero.
_SNAPS = np.array([1e-6, 1e-3, 0.1])


@dataclasses.dataclass(frozen=True)
class Jump(abc.ABC):
    """A kind of jump from this point. `trial` counts from 0."""

    context: Context
    state: State
    point: Point

    @property
    @abc.abstractmethod
    def count(self) -> Array | int: ...

    @abc.abstractmethod
    def x(self, trial: Array) -> Array: ...

    @abc.abstractmethod
    def will_do(self, trial: Array, residuals: Array, gain: Array) -> Array | bool:
        """Given the residuals there, which are finite, and the fall in f."""


class Nudge(Jump):
    """Any finite point will do."""

    @property
    def count(self) -> Array | int:
        return len(_NUDGES)

    def x(self, trial: Array) -> Array:
        context, state, point = self.context, self.state, self.point
        # A descent that could not get what its model predicted may have stalled in a valley. Only a
        # move along that can show it, whatever it does to the residuals.
        has_stalled = (state.descent.gain_left > _REMOVABLE) & (point.rounding_in_r < 1)
        most = jnp.where(has_stalled, jnp.inf, _OF_RESIDUALS * point.norm / point.column_norms)
        move = jnp.fmin(_OF_X * point.extent, most) * patternless((point.x,), state.counts.nit)[0]
        move = context.with_room(point.x, move)
        return point.x + jnp.asarray(_NUDGES, move.dtype)[trial] * move

    def will_do(self, trial: Array, residuals: Array, gain: Array) -> Array | bool:
        return True


class Look(Jump):
    """It seeks a point at which the idle unknowns have an effect.

    First each one with a slope follows that alone, twice, in case it is only far too small. Then
    all go to the same multiple of their sizes.
    """

    @property
    def _had_effect(self) -> Array:
        return self.point.has_effect(self.state.best.gradient, self.context.eps)

    @property
    def _has_slope(self) -> Array:
        return self.state.check.is_idle & ~self._had_effect & (self.state.best.gradient != 0)

    @property
    def _lone_count(self) -> Array:
        return 2 * jnp.sum(self._has_slope, dtype=jnp.int32)

    @property
    def count(self) -> Array | int:
        return self._lone_count + len(_LOOKS)

    def _lone_share(self, trial: Array) -> Array:
        """Of ‖r‖, that the slope is to gain. The second is for a slope that soon bends or ends."""
        return jnp.where(trial % 2 == 0, LEAST_EFFECT, jnp.full((), SAME_LEVEL, self.point.x.dtype))

    def x(self, trial: Array) -> Array:
        context, state, point = self.context, self.state, self.point
        x, start = point.x, context.start
        is_its_turn = jnp.cumsum(self._has_slope, dtype=jnp.int32) == trial // 2 + 1
        downhill = x - self._lone_share(trial) * point.norm / state.best.gradient
        alone = jnp.where(self._has_slope & is_its_turn, downhill, x)
        bases = start, *(jnp.where(at == 0, point.sizes, at) for at in (x, start))
        factors = jnp.asarray(_LOOKS, x.dtype)[trial - self._lone_count]
        far = jnp.where(trial < self._lone_count, alone, sum(map(jnp.multiply, factors, bases)))
        # An unknown that lost its effect only by the nudge goes back to where it had one.
        return jnp.where(state.check.is_idle, jnp.where(self._had_effect, state.best.x, far), x)

    def will_do(self, trial: Array, residuals: Array, gain: Array) -> Array | bool:
        change = jnp.abs(residuals - self.point.residuals)
        has_changed = jnp.any(change > _CHANGE_ULPS * self.point.residual_rounding)
        return jnp.where(trial < self._lone_count, gain > self._lone_share(trial), has_changed)


class Snap(Jump):
    """A multiple root at zero is neared for ever, and looks like a tiny root until it is tried."""

    @property
    def count(self) -> Array | int:
        return len(_SNAPS)

    def x(self, trial: Array) -> Array:
        x, sizes = self.point.x, self.point.sizes
        return jnp.where(jnp.abs(x) < jnp.asarray(_SNAPS, x.dtype)[trial] * sizes, 0, x)

    def will_do(self, trial: Array, residuals: Array, gain: Array) -> Array | bool:
        return ~jnp.any(residuals != 0)
