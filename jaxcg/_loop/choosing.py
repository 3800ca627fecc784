"""The first half of a pass: choose the next trial, on a new line or on the same one."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import control, vectors
from jaxcg._arrays.box import reduced
from jaxcg._arrays.layout import widen
from jaxcg._arrays.vectors import Vector, select
from jaxcg._confirm.candidate import could_be_noise, share_moved
from jaxcg._loop import bent_lines, progress, trial_points
from jaxcg._loop.context import Loop, current_line, current_trial
from jaxcg._loop.state import RETREAT, SEARCH, TURN, State
from jaxcg._loop.status import Status
from jaxcg._methods.directions.base import Direction, Move, Proposal, Site
from jaxcg._methods.searches import first_step
from jaxcg._methods.searches.base import Line, Opening, Probe, Trial

_FLATTENED = 0.9


def turn(loop: Loop, state: State) -> State:
    """After an accepted trial, choose a direction and the first step along it."""
    move, site, weights = _last_move(loop, state), _site(loop, state), _weights(loop, state)
    proposal = _propose(loop.direction, state.memory, move, site, weights)
    if loop.box is not None:
        proposal = bent_lines.inward(loop.box, state.x, state.gradient, proposal)
    largest_x, largest_d, sensitivity = trial_points.sizes(
        state.cursor.restart | (state.progress.idle > 0),
        state.x,
        proposal.direction,
        site.gradient,
        weights,
    )
    state = _on_new_line(state, site.gradient, proposal, sensitivity)
    guess = first_step.guess_step(
        current_line(loop, state),
        state.cursor.restart,
        move.step,
        move.slope_before,
        largest_x,
        largest_d,
    )
    return _start_search(loop, state, guess, move.change)


def retry(loop: Loop, state: State) -> State:
    """After a trial that was not accepted, choose another or give the line up."""
    cursor, line = state.cursor, current_line(loop, state)
    trial = current_trial(state)
    search, answer = loop.search.retry(state.search, line, trial, cursor.trials)
    floor = cursor.scaled(progress.floor(state.progress, cursor.origin_fun, line.eps))
    evidence = progress.after_trial(state.progress, line, trial, floor)
    jump = (answer.jump * cursor.unscale).astype(state.fun.dtype)
    failed = progress.after_failure(evidence, cursor.origin_fun, jump, line.eps)
    evidence = select(answer.fail, failed, evidence)
    if loop.limits.gtol is None:
        noise = _noise_shown(state, line, trial)
        evidence = select(noise > 0, progress.after_noise(evidence, noise), evidence)
        answer = answer._replace(fail=answer.fail | (noise > 0))

    lower = trial.finite & (trial.change < cursor.lowest_change)
    lowest_step = jnp.where(lower, trial.step, cursor.lowest_step)
    level = trial.finite & (jnp.abs(trial.change) <= line.headroom)
    # Close to the tolerance, a point no worse within rounding is a fresh draw of g.
    tolerance = loop.limits.tolerance(evidence.initial_norm)
    redraw = level & progress.is_close_to_tolerance(evidence, tolerance)
    retreat = jnp.where(redraw & answer.fail, trial.step, lowest_step)
    # The step that polishes a minimum gets one try.
    polishing = state.verdict.ending != int(Status.RUNNING)
    giving_up = answer.fail | polishing | loop.limits.lacks_evaluations(state, 2)
    cursor = cursor._replace(
        phase=jnp.where(giving_up, RETREAT, cursor.phase),
        step=jnp.where(giving_up, jnp.where(polishing, 0, retreat), answer.step),
        lowest_step=lowest_step,
        lowest_change=jnp.where(lower, trial.change, cursor.lowest_change),
    )
    retried = state._replace(search=search, cursor=cursor, progress=evidence)
    return select((state.cursor.phase == SEARCH) & (cursor.trials > 0), retried, state)


def _noise_shown(state: State, line: Line, trial: Trial) -> Array:
    """The rise in f over a step that the slopes find good, if it could be noise; else 0."""
    cursor, x = state.cursor, tuple(map(widen, state.origin))
    rise = trial.change - trial.step * jnp.maximum(trial.slope, 0)
    jump = trial.change - trial.step * (line.slope + trial.slope) / 2
    moved = trial.step * share_moved(state.direction, x, state.scales.sizes)
    fallen = cursor.scaled(state.progress.initial_fun - cursor.origin_fun)
    shown = (rise > line.headroom) & (jnp.abs(trial.slope) <= _FLATTENED * -line.slope)
    shown &= could_be_noise(jump, line.size, fallen, moved)
    return jnp.where(shown, jump * cursor.unscale, 0).astype(state.fun.dtype)


def _weights(loop: Loop, state: State) -> Vector | None:
    """A preconditioner, while one is in force, takes their place."""
    weights = state.scales.weights
    if weights is None or not loop.scaled:
        return None
    if loop.objective.preconditioner is None:
        return weights
    return vectors.entrywise(lambda weight: jnp.where(loop.preconditioned, 1, weight), weights)


def _propose(
    direction: Direction, memory: Any, move: Move, site: Site, weights: Vector | None
) -> Proposal:
    """Ask the direction as if the unknowns were x / weights."""
    if weights is None:
        return direction.propose(memory, move, site)
    weigh, unweighted = functools.partial(vectors.times, weights), site.hessian

    def hessian() -> vectors.LinearMap:
        assert unweighted is not None
        apply = unweighted()
        return lambda v: weigh(apply(weigh(v)))

    move = move._replace(
        direction=vectors.over(move.direction, weights), gradient_change=weigh(move.gradient_change)
    )
    site = site._replace(gradient=weigh(site.gradient), hessian=hessian)
    proposal = direction.propose(memory, move, site)
    return proposal._replace(direction=weigh(proposal.direction))


def _last_move(loop: Loop, state: State) -> Move:
    change, bent = vectors.subtract(state.gradient, state.origin_gradient), None
    if loop.box is not None:
        bent, state = bent_lines.is_bent(loop.box, state), bent_lines.straightened(loop.box, state)
        change = bent_lines.where_moving(state.direction, change)
    cursor = state.cursor
    return Move(
        state.direction,
        cursor.step,
        change,
        cursor.scaled(state.fun - cursor.origin_fun),
        cursor.origin_slope,
        cursor.slope,
        current_line(loop, state).noise,
        bent,
    )


def _site(loop: Loop, state: State) -> Site:
    cursor, held = state.cursor, loop.held(state)

    def on_free(apply: vectors.LinearMap) -> vectors.LinearMap:
        return apply if held is None else reduced(held, apply)

    def hessian() -> vectors.LinearMap:
        apply = on_free(loop.objective.hessian(state.x))
        return lambda v: vectors.scale(cursor.scale, apply(v))

    # Under vmap this also runs for lanes that are not turning; they should spend little.
    failed = (cursor.restart & (state.progress.idle > 0)) | (cursor.phase != TURN)
    return Site(
        loop.projected_gradient(state),
        cursor.restart,
        loop.same_loss and loop.box is None,
        None if loop.objective.preconditioner is None else on_free(loop.objective.preconditioner),
        loop.preconditioned,
        loop.minibatch,
        hessian,
        failed,
        None if loop.box is None else loop.box.touching(state.x),
        state.verdict.warm,
    )


def _on_new_line(state: State, gradient: Vector, proposal: Proposal, sensitivity: Array) -> State:
    """The current point as the origin of a line. One that leads uphill has failed already."""
    cursor, idle, zero = state.cursor, state.progress.idle, jnp.zeros_like(state.cursor.step)
    descends = (proposal.slope < 0) & jnp.isfinite(proposal.slope)
    return state._replace(
        origin=state.x,
        # Depending on the slope, this is written after the old one is read, so in place.
        origin_gradient=select(descends, gradient, vectors.zeros_like(proposal.direction)),
        direction=proposal.direction,
        memory=proposal.memory,
        nhev=state.nhev + proposal.hessian_products,
        cursor=cursor._replace(
            phase=jnp.where(descends, jnp.int32(SEARCH), RETREAT),
            trials=jnp.int32(0),
            origin_fun=state.fun,
            origin_slope=proposal.slope,
            natural=jnp.asarray(proposal.natural),
            lowest_step=zero,
            lowest_change=zero,
        ),
        progress=state.progress._replace(
            rounding=(sensitivity * cursor.unscale).astype(state.fun.dtype),
            idle=jnp.where(descends, idle, idle + progress.FAILURE),
            disputed=~descends,
        ),
    )


def _start_search(loop: Loop, state: State, guess: Array, last_change: Array) -> State:
    cursor = state.cursor

    def probe(step: Array) -> Array:
        value = loop.objective.value(loop.along(state.x, step, state.direction))
        return cursor.scaled(value.astype(state.fun.dtype) - state.fun)

    def start(probe: Probe | None) -> tuple[Any, Array, Any]:
        opening = Opening(guess, last_change, cursor.restart, probe)
        return loop.search.start(state.search, current_line(loop, state), opening)

    wanted = loop.direction.wants_probe(_site(loop, state))
    if isinstance(wanted, bool):
        search, step, probes = start(probe if wanted else None)
    else:
        search, step, probes = control.cond(wanted, lambda: start(probe), lambda: start(None))
        probes = probes.astype(state.nfev.dtype)
    return state._replace(
        search=search,
        cursor=cursor._replace(step=jnp.where(cursor.phase == SEARCH, step, 0)),
        nfev=state.nfev + probes,
        njev=state.njev + (0 if loop.objective.shapes.gradient is None else probes),
    )
