"""The state of a constrained solve, beside that of its inner solver."""

import enum
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._arrays.vectors import Vector
from jaxcg._constraints.lagrangian import Seen, Terms
from jaxcg._constraints.survey import Slopes, Survey
from jaxcg._loop.counts import Counts
from jaxcg._loop.state import State
from jaxcg._loop.status import Status


class Task(enum.IntEnum):
    """What a round minimises, and why."""

    DESCEND = 0  # L
    SETTLE = 1  # the violation alone, to take the last of it away from a minimum of L
    SEEK = 2  # the violation alone, to learn whether any point near is feasible

    def matches(self, task: Array) -> Array:
        return task == int(self)


class Iterate(NamedTuple):
    """What is read of the inner solver between its iterations."""

    value: Array  # of L
    seen: Seen
    gradient_norm: Array
    status: Array
    phase: Array
    counts: Counts  # of this round

    @classmethod
    def of(cls, state: State) -> "Iterate":
        return cls(
            value=state.fun,
            seen=state.aux,
            gradient_norm=state.gradient_norm,
            status=state.status,
            phase=state.cursor.phase,
            counts=Counts(nit=state.nit, nfev=state.nfev, njev=state.njev, nhev=state.nhev),
        )

    def has_status(self, *statuses: Status) -> Array:
        return functools.reduce(jnp.logical_or, (self.status == int(s) for s in statuses))


class Round(NamedTuple):
    """How far the present one has come."""

    first_norm: Array  # of the gradient
    last_value: Array
    recent_fall: Array  # in L, over about the last quarter of its iterations
    is_over: Array
    is_paused: Array  # whether it is over only so that it can be surveyed
    needs_survey: Array  # whether its review needs fresh slopes

    @classmethod
    def fresh(cls, like: Array) -> "Round":
        zero, no = jnp.zeros_like(like), jnp.array(False)
        return cls(
            first_norm=zero,
            last_value=zero,
            recent_fall=zero,
            is_over=no,
            is_paused=no,
            needs_survey=no,
        )

    def cut_off_if(self, condition: Any) -> "Round":
        """Its last point is then surveyed."""
        return self._replace(
            is_over=self.is_over | condition, needs_survey=self.needs_survey | condition
        )


class Point(NamedTuple):
    """One that the solve may return."""

    x: Any
    seen: Seen
    gradient: Vector  # of f
    lagrangian_gradient: Vector
    multipliers: Array

    @classmethod
    def of(cls, x: Any, seen: Seen, slopes: Slopes, multipliers: Array) -> "Point":
        gradient, of_lagrangian = slopes.gradient, slopes.lagrangian_gradient
        return cls(x, seen, gradient, lagrangian_gradient=of_lagrangian, multipliers=multipliers)


class Outer(NamedTuple):
    status: Array
    task: Array
    terms: Terms
    round: Round
    start: Any  # of this round
    is_warm: Array  # whether the inner solver keeps the curvature that it has learned
    first_survey: Survey
    survey: Survey  # the last
    tolerance: Array  # from `gtol` and `grtol`; negative if there is none
    spent: Counts  # before this round
    suited: Array  # the penalties that the sizes called for, before any slow round raised them
    rounds: Array
    patience: Array  # the iterations after which a descent is paused
    last_distance: Array  # the largest |dᵢ| over its size, after the last descent
    stalls: Array  # descents in a row that have hardly lessened it
    needs_sizes: Array  # whether those of the last survey are in doubt
    seeks: Array  # rounds of that task so far
    is_softened: Array  # whether the penalties have once been lowered
    was_unbounded: Array  # whether an earlier descent was
    setbacks: Array  # times that the solve seemed to be at its end, and was not
    # While it settles: the status that it is to end with, and L at that minimum.
    ending: Array
    lower_bound: Array
    is_confirmed: Array
    best: Point
    last_feasible: Any  # the last feasible point; the start unless it `has_feasible`
    has_feasible: Array
