"""The two common ends of a pass, with the least work: plain progress, and plainly another trial.

Whatever is not plain is left to `judging`, which would come to the same in these two cases.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._arrays.vectors import once, select
from jaxcg._loop import progress, trial_points
from jaxcg._loop.confirming import next_crawl_check, seems_settled
from jaxcg._loop.context import Loop, current_line, current_trial, unbounded_below
from jaxcg._loop.limits import PER_ITERATION
from jaxcg._loop.state import SEARCH, TURN, State
from jaxcg._loop.status import Status


class Horizon(NamedTuple):
    """Where plain passes end. It holds for a whole run of them."""

    open: Array  # whether any pass can be plain
    last_iteration: Array
    tolerance: Array
    lowest_fun: Array


def horizon(loop: Loop, state: State, last_iteration: Array | int) -> Horizon:
    verdict, evidence = state.verdict, state.progress
    last = jnp.minimum(
        jnp.minimum(loop.limits.maxiter, last_iteration), next_crawl_check(loop, state)
    )
    return Horizon(
        (verdict.ending == int(Status.RUNNING)) & ~verdict.foreign & ~verdict.at_minimum,
        last.astype(state.nit.dtype),
        loop.limits.tolerance(evidence.initial_norm),
        unbounded_below(loop, state),
    )


def take(loop: Loop, state: State, largest: Array, horizon: Horizon) -> tuple[State, Array]:
    """The state after a trial just evaluated, and whether it was plain. If not, it is unchanged."""
    if loop.observer is not None or state.history is not None or state.best is not None:
        return state, jnp.array(False)
    cursor, line, limits = state.cursor, current_line(loop, state), loop.limits
    trial = current_trial(state)
    usual = horizon.open & (cursor.phase == SEARCH) & (state.fun >= horizon.lowest_fun)
    usual &= (state.gradient_norm > horizon.tolerance) & trial_points.in_range(
        largest, state.gradient
    )
    usual = once(usual)
    accepted = loop.search.accepts(state.search, line, trial, cursor.trials)

    floor = progress.floor(state.progress, state.fun, line.eps)
    evidence, gained = progress.after_gain(state.progress, state.fun, state.gradient_norm, floor)
    onward = (
        usual & accepted & gained & (cursor.step > 0) & (state.nit + 1 < horizon.last_iteration)
    )
    onward &= ~(
        limits.is_small_change(cursor.origin_fun, state.fun)
        | limits.lacks_evaluations(state, PER_ITERATION)
    )
    if limits.gtol is None:
        onward &= ~seems_settled(loop, state)
    onward, accepted = once((onward, accepted))
    landed = state._replace(
        nit=state.nit + 1,
        progress=evidence,
        cursor=cursor._replace(phase=jnp.int32(TURN), restart=jnp.array(False)),
    )
    return select(onward, landed, state), onward | (usual & ~accepted)
