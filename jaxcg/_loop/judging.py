"""The second half of a pass: evaluate the trial, and judge whatever was not plain."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import vectors
from jaxcg._arrays.box import any_of, without
from jaxcg._arrays.control import first_true
from jaxcg._arrays.vectors import Vector, once, select
from jaxcg._loop import bent_lines, history, progress, trial_points
from jaxcg._loop.confirming import next_crawl_check, seems_settled
from jaxcg._loop.context import Loop, current_line, current_trial, unbounded_below
from jaxcg._loop.limits import PER_ITERATION
from jaxcg._loop.outcome import current_point, result_at
from jaxcg._loop.state import CONFIRM, PROBE, PROBED, RETREAT, SEARCH, START, STARTED, TURN, State
from jaxcg._loop.status import Status, stopped_if
from jaxcg._methods.searches.base import Line, Trial
from jaxcg._objective.outputs import Evaluation

_RUNNING = int(Status.RUNNING)
# A bound on the passes of one line, should an objective not give the same answer twice.
_MAX_PASSES = 10_000
_NEGLIGIBLE_ULPS = 10


def judge(loop: Loop, state: State, largest: Array) -> State:
    """Decide what follows from the trial just evaluated, whatever it was."""
    was_running, starting = state.status == _RUNNING, state.cursor.phase == START
    line, crawl_check = current_line(loop, state), next_crawl_check(loop, state)
    cursor, searching = state.cursor, state.cursor.phase == SEARCH
    trial = current_trial(state)
    finite = jnp.isfinite(state.fun) & jnp.isfinite(cursor.slope)
    initial_norm = jnp.where(starting, state.gradient_norm, state.progress.initial_norm)
    tolerance = loop.limits.tolerance(initial_norm)
    converged = finite & (state.gradient_norm <= tolerance)
    unbounded = finite & ~starting & (state.fun < unbounded_below(loop, state))

    # A trial that ends the solve is taken whatever its slope, unless it is higher.
    finishing = state.verdict.ending != _RUNNING
    level = jnp.abs(trial.change) <= line.headroom
    final = (converged & level) | (finishing & finite & (trial.change <= line.headroom))
    accepted = loop.search.accepts(state.search, line, trial, cursor.trials)
    arrived = once((~searching | unbounded | final | accepted) & (cursor.phase != PROBE))
    if loop.box is not None:
        finishing &= ~_has_released(loop, state)
    state, rescaled = _rescale(state, largest, arrived & finite)
    landed = once(arrived & ~rescaled)
    stepped = landed & (cursor.step > 0)

    settled = loop.limits.gtol is None and stepped & seems_settled(loop, state)
    evidence, exhausted, gave_up = _weigh_progress(state, line, trial, tolerance, cursor.scale)
    state = state._replace(
        nit=state.nit + stepped.astype(state.nit.dtype),
        progress=select(landed, evidence, state.progress),
    )
    gave_up |= state.nit == crawl_check
    doubtful = once(~finishing & _wants_to_end(loop, state, settled, gave_up, line.eps))
    limits = loop.limits
    status = first_true(
        (~landed, Status.RUNNING),
        (starting & ~finite, Status.NOT_FINITE),
        (converged, Status.CONVERGED),
        (unbounded, Status.UNBOUNDED),
        (finishing, state.verdict.ending),
        (stepped & limits.is_small_change(cursor.origin_fun, state.fun), Status.SMALL_CHANGE),
        (limits.lacks_evaluations(state, PER_ITERATION), Status.MAX_EVALUATIONS),
        (limits.lacks_iterations(state) & ~doubtful, Status.MAX_ITERATIONS),
        otherwise=Status.RUNNING,
    )
    phase = first_true(
        (landed & doubtful, CONFIRM),
        (landed & starting, STARTED),
        (landed, TURN),
        (rescaled & ~starting, RETREAT),
        (cursor.phase == PROBE, PROBED),
        otherwise=cursor.phase,
    )
    restart = ~searching | (landed & (exhausted | state.verdict.foreign))
    verdict = state.verdict._replace(
        at_minimum=state.verdict.at_minimum & finishing,
        ending=jnp.where(landed, _RUNNING, state.verdict.ending),
        foreign=state.verdict.foreign & ~landed,
        warm=state.verdict.warm & (starting | state.verdict.foreign) & ~rescaled,
    )
    cursor = state.cursor._replace(phase=phase, restart=restart)
    state = state._replace(status=status, cursor=cursor, verdict=verdict)
    return _record(loop, state, landed & starting, stepped & was_running)


def _has_released(loop: Loop, state: State) -> Array:
    """Whether the last step of a confirmation has freed an unknown that it took for held."""
    assert loop.box is not None
    unmoved = without(state.direction, loop.box.touching(state.x))
    freed = any_of(vectors.times(unmoved, loop.projected_gradient(state)))
    verdict = state.verdict
    return freed & verdict.at_minimum & (verdict.fruitless == 0) & (state.cursor.step > 0)


def _wants_to_end(
    loop: Loop, state: State, settled: Array | bool, gave_up: Array, eps: float
) -> Array:
    """Whether the point just reached should be confirmed, as a minimum or as none."""
    if loop.limits.gtol is None:
        stalled = gave_up | progress.has_failed(state.progress)
        return stalled | (state.gradient_norm == 0) | settled
    # A solve that was run for a fixed count may well have reached a minimum.
    negligible = state.gradient_norm <= _NEGLIGIBLE_ULPS * eps * state.progress.initial_norm
    return gave_up | (negligible & loop.limits.lacks_iterations(state))


def trial_point(loop: Loop, state: State) -> Vector:
    return loop.along(state.origin, state.cursor.step, state.direction)


def evaluate(loop: Loop, state: State) -> tuple[State, Array]:
    x = trial_point(loop, state)
    if loop.box is None:
        return arrive(loop, state, x, loop.objective.evaluate(x))
    found, count = bent_lines.evaluate(
        loop.box, loop.objective, x, ~loop.limits.lacks_evaluations(state, PER_ITERATION)
    )
    state = state._replace(nfev=state.nfev + count - 1, njev=state.njev + count - 1)
    return arrive(loop, state, x, found)


def arrive(loop: Loop, state: State, x: Vector, found: Evaluation) -> tuple[State, Array]:
    """The state at the trial point, and the largest entry of its scaled gradient."""
    cursor = state.cursor
    free = gradient = vectors.scale(cursor.scale, found.gradient)
    direction = state.direction
    if loop.box is not None:
        free = loop.box.project(x, gradient)
        direction = without(loop.box.blocking(x, direction), direction)
    slope, largest = vectors.dot(free, direction), vectors.max_norm(free)
    norm = jnp.sqrt(vectors.dot(free, free)) if loop.euclidean else largest
    state = state._replace(
        x=x,
        fun=found.fun.astype(state.fun.dtype),
        aux=jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), found.aux, state.aux),
        gradient=gradient,
        gradient_norm=norm * cursor.unscale,
        nfev=state.nfev + 1,
        njev=state.njev + 1,
        cursor=cursor._replace(trials=cursor.trials + 1, slope=slope),
    )
    return state, largest


def _rescale(state: State, largest: Array, allowed: Array) -> tuple[State, Array]:
    """A point whose gradient needs another scale is evaluated again before it counts."""
    cursor = state.cursor
    factor, inverse = trial_points.rescaling(cursor.scale, largest, state.gradient)
    rescaled = allowed & (factor != 1) & (cursor.trials < _MAX_PASSES)
    changed = cursor._replace(scale=cursor.scale * factor, unscale=cursor.unscale * inverse)
    return state._replace(cursor=select(rescaled, changed, cursor)), rescaled


def _weigh_progress(
    state: State, line: Line, trial: Trial, tolerance: Array, scale: Array
) -> tuple[progress.Progress, Array, Array]:
    """The evidence should the trial be taken, whether to restart, and whether to give up."""
    cursor, before = state.cursor._replace(scale=scale), state.progress
    floor = progress.floor(before, state.fun, line.eps)
    erratic = progress.is_erratic(
        line, trial, cursor.trials, cursor.scaled(floor), cursor.scaled(before.rounding)
    )
    after, exhausted, gave_up = progress.after_step(
        before, state.fun, state.gradient_norm, floor, erratic, tolerance
    )
    begun = progress.begin(before, state.fun, state.gradient_norm)
    return select(cursor.phase == START, begun, after), exhausted, gave_up


def _record(loop: Loop, state: State, started: Array, stepped: Array) -> State:
    """Show a new iterate to all who follow the path."""
    if state.best is not None:
        better = started | (stepped & (state.fun < state.best.fun))
        state = state._replace(best=select(better, current_point(state), state.best))
    if state.history is not None:
        state = state._replace(history=history.record(state.history, state, started | stepped))
    if loop.observer is None:
        return state
    stop = loop.observer(result_at(current_point(state), state, loop), stepped)
    return state._replace(status=stopped_if(stop, state.status))
