"""The inner solver's limits and state for the next round."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxcg._constraints.context import Context
from jaxcg._constraints.state import Outer, Task
from jaxcg._constraints.survey import GRADIENTS
from jaxcg._loop.limits import MOST_ITERATIONS, Limits
from jaxcg._loop.state import START, State


def limits(context: Context, outer: Outer) -> Limits:
    """The rounds apply the user's tests themselves. Evaluations are kept for the last survey."""
    given = context.limits
    maxfev = None if given.maxfev is None else given.maxfev - outer.spent.nfev - GRADIENTS
    bounds = given.bounds and _bounds(given.bounds, outer)
    return Limits(gtol=None, grtol=0.0, maxiter=MOST_ITERATIONS, maxfev=maxfev, bounds=bounds)


@jax.jit
def _bounds(bounds: Any, outer: Outer) -> Any:
    """Settling leaves f out, so nothing would keep an unknown on the bound that f presses it to.

    Those are therefore fixed; but on every other try they are not, in case the rest cannot do it.
    """
    fixes = Task.SETTLE.matches(outer.task) & (outer.setbacks % 2 == 0)
    lowers, uppers = [], []
    for lower, upper, x in zip(*bounds, jax.tree.leaves(outer.start), strict=True):
        lower, upper = (jnp.broadcast_to(side, x.shape) for side in (lower, upper))
        is_fixed = fixes & ((x == lower) | (x == upper))
        lowers.append(jnp.where(is_fixed, x, lower))
        uppers.append(jnp.where(is_fixed, x, upper))
    return lowers, uppers


def to_restart(state: State, outer: Outer) -> State:
    """A cold restart sets the phase to START, so that the curvature is forgotten."""
    return state._replace(
        x=outer.start,
        cursor=state.cursor._replace(phase=jnp.where(outer.is_warm, state.cursor.phase, START)),
        verdict=state.verdict._replace(warm=state.verdict.warm & outer.is_warm),
    )
