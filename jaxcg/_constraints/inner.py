"""What each driver does to the inner solver between rounds."""

import jax.numpy as jnp

from jaxcg._constraints.context import Context
from jaxcg._constraints.state import Outer
from jaxcg._constraints.survey import GRADIENTS
from jaxcg._loop.limits import MOST_ITERATIONS, Limits
from jaxcg._loop.state import START, State


def limits(context: Context, outer: Outer) -> Limits:
    """The rounds apply the user's tests themselves. Evaluations are kept for the last survey."""
    given = context.limits
    maxfev = None if given.maxfev is None else given.maxfev - outer.spent.nfev - GRADIENTS
    return Limits(gtol=None, grtol=0.0, maxiter=MOST_ITERATIONS, maxfev=maxfev, bounds=given.bounds)


def to_restart(state: State, outer: Outer) -> State:
    """A cold restart sets the phase to START, so that the curvature is forgotten."""
    return state._replace(
        x=outer.start,
        cursor=state.cursor._replace(phase=jnp.where(outer.is_warm, state.cursor.phase, START)),
        verdict=state.verdict._replace(warm=state.verdict.warm & outer.is_warm),
    )
