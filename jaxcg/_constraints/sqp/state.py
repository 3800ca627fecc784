"""The state of the iteration, and what the rounds and the observers read of it."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import vectors
from jaxcg._constraints.context import Context
from jaxcg._constraints.lagrangian import Seen
from jaxcg._constraints.outcome import Progress
from jaxcg._constraints.sqp.search import Merit, Search
from jaxcg._constraints.sqp.step import Linearisation, Step, gaps
from jaxcg._constraints.state import Point
from jaxcg._constraints.survey import Values
from jaxcg._loop.counts import Counts


class Phase(enum.IntEnum):
    """What is to be done next, or how it has ended. Tests rely on their order."""

    MEASURE = 0  # the curvature along the tangents
    PLAN = 1  # a step
    SEARCH = 2
    MOVE = 3  # to the point that the search has accepted
    RESTART = 4
    CONFIRM = 5  # after the last iteration
    MINIMUM = 6  # it is confirmed
    UNCONFIRMED = 7  # about stationary; the rounds are to judge
    SMALL_CHANGE = 8  # `ftol` holds
    CUT_OFF = 9  # by a limit of the user's
    LOST = 10

    def matches(self, state: "State") -> Array:
        return state.phase == int(self)


class Newton(NamedTuple):
    """The last iterations, in which the curvature is measured and not learned."""

    measurements: Array  # so far; 0 until the steps are short
    last_decrement: Array  # of the last step
    # These are of the last measurement.
    is_convex: Array
    negative_curvature: Array
    is_held: Array  # the rows that its tangents kept to

    @classmethod
    def not_begun(cls, step: Step) -> "Newton":
        return cls(
            measurements=jnp.int32(0),
            is_convex=jnp.array(False),
            negative_curvature=jnp.zeros_like(step.s),
            is_held=step.is_held,
            last_decrement=jnp.full((), jnp.inf, step.p.dtype),
        )

    def suits(self, step: Step) -> Array:
        return (self.measurements > 0) & jnp.all(self.is_held == step.is_held)


class State(NamedTuple):
    phase: Array
    found: Values  # at the present point
    here: Linearisation  # of the same
    last_fun: Array
    factor: Array
    step: Step
    merit: Merit
    search: Search
    trial: Values  # its x is the next to evaluate; the rest are of the last
    newton: Newton
    onward: Any  # where the rounds would go on from: this point, or a probe that failed
    probe: Array  # the kind that the confirmation is to make next
    restarts: Array
    tolerance: Array  # from `gtol` and `grtol`; negative if there is none
    counts: Counts

    @property
    def is_running(self) -> Array:
        return self.phase < int(Phase.CONFIRM)

    @property
    def has_arrived(self) -> Array:
        """Whether it has ended by a test of the point, and not for want of a way on."""
        return (self.phase >= int(Phase.MINIMUM)) & (self.phase <= int(Phase.SMALL_CHANGE))

    @property
    def multipliers(self) -> Array:
        """Of the constraints."""
        return self.step.multipliers[: len(self.here.jacobian)]

    def counting(self, nit: int = 0, evaluations: int = 0, products: Array | int = 0) -> "State":
        more = Counts(*map(jnp.int32, (nit, evaluations, evaluations, products)))
        return self._replace(counts=self.counts.plus(more))

    def point(self) -> Point:
        found, (values, lower, upper, *_) = self.found, self.found.rows
        violations = values - jnp.clip(values, lower, upper)
        seen = Seen(
            fun=found.fun,
            aux=found.aux,
            violations=violations,
            distances=jnp.abs(violations)
            + jnp.abs(gaps(self.here, self.step.sides)[: values.size]),
            estimates=self.multipliers,
        )
        flat = self.here.lagrangian_gradient(self.multipliers)
        return Point(
            x=found.x,
            seen=seen,
            gradient=found.gradient,
            lagrangian_gradient=vectors.unravel(flat, found.gradient),
            multipliers=self.multipliers,
        )

    def progress(self, context: Context) -> Progress:
        norm = self.stationarity(context)
        return Progress(
            seen=self.point().seen,
            gradient_norm=norm,
            step=self.search.length.astype(norm.dtype),
            counts=self.counts,
        )

    def stationarity(self, context: Context) -> Array:
        return context.norm(context.projected(self.found.x, self.point().lagrangian_gradient))
