"""The state of a solve between Jacobians."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._loop.counts import Counts
from jaxcg._squares.descent import Descent
from jaxcg._squares.past import Best, Past


class Move(enum.IntEnum):
    """How the solve leaves a point."""

    STEP = 0  # by the damped linear model
    NUDGE = 1  # a little way off a possible minimum, to descend again
    LOOK = 2  # far away, in the unknowns that have no effect
    SNAP = 3  # onto a multiple root at zero
    TEST_ROOT = 4  # not at all, after probes of whether it is a root
    REWEIGH = 5  # to the best point, to descend with the equations balanced or no longer so
    RESTART = 6  # off a start at which J is not finite

    def matches(self, move: Array) -> Array:
        return move == int(self)


class Check(NamedTuple):
    """A second descent, which checks the best point."""

    move: Array  # with which it began; STEP if there is none under way
    passes: Array
    first_distance: Array  # from the best point
    is_idle: Array  # whether each unknown had no effect after the nudge
    has_met_wall: Array  # whether either descent ended for NaN in the way

    @classmethod
    def none(cls, x: Array) -> "Check":
        return cls(
            move=jnp.int32(Move.STEP),
            passes=jnp.int32(0),
            first_distance=jnp.zeros((), x.dtype),
            is_idle=jnp.zeros_like(x, bool),
            has_met_wall=jnp.array(False),
        )

    @property
    def is_under_way(self) -> Array:
        return ~Move.STEP.matches(self.move)


class State(NamedTuple):
    x: Array  # where the next Jacobian is wanted
    last_move: Array  # by which it got there
    best: Best
    past: Past
    descent: Descent
    check: Check
    is_balanced: Array  # whether this descent weighs the equations alike
    balanced_passes: Array  # of the last such descent; 0 if a check has gained since
    status: Array
    is_root: Array  # should the solve succeed at this point
    noise: Array  # in f, as a share of it
    counts: Counts
