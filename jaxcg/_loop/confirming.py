"""When the loop has a point confirmed, and what it does with the answer.

A method knows nothing of the directions that it has not tried, so its small steps prove nothing.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import vectors
from jaxcg._arrays.control import first_true
from jaxcg._arrays.layout import widen
from jaxcg._arrays.scalar_packing import together
from jaxcg._arrays.vectors import Vector, entrywise, select
from jaxcg._confirm import confirmation
from jaxcg._confirm.candidate import BEFORE_NEWTON, Candidate, Findings, Sample, step_rtol
from jaxcg._confirm.confirmation import MOST_DENSE, MOST_FRUITLESS, Inquiry, Kind, Record
from jaxcg._loop import progress, scales
from jaxcg._loop.context import Loop, current_line, precision
from jaxcg._loop.limits import MOST_ITERATIONS
from jaxcg._loop.state import PROBE, RETREAT, SEARCH, State, Verdict
from jaxcg._loop.status import Status
from jaxcg._loop.trial_points import difference
from jaxcg._methods.searches.base import Opening

# After a confirmation, the next waits until steps gain this share of what it found.
_NEXT_SHARE = 1e-2
_CRAWL_ITERATIONS, _CRAWL_CYCLES = 100, 20


def seems_settled(loop: Loop, state: State) -> Array:
    """Whether the step just taken was small beside x or f, or else left next to no gradient."""
    cursor, eps = state.cursor, precision(loop, state)
    fall, rtol = cursor.step * -cursor.origin_slope, step_rtol(eps)
    sizes = entrywise(
        lambda x, size: jnp.abs(x) + rtol * size, tuple(map(widen, state.x)), state.scales.sizes
    )
    # A large confirmation costs as much as a solve, and a small step there proves least.
    of_x, of_f = (rtol, rtol**2) if vectors.size(state.x) <= MOST_DENSE else (eps, rtol**1.5)
    by_x = BEFORE_NEWTON * of_x * vectors.absolute_dot(sizes, state.origin_gradient)
    by_f = of_f * jnp.abs(state.fun) + eps**2 * (state.progress.initial_fun - state.fun)
    least = jnp.minimum(by_x + cursor.scaled(by_f), _NEXT_SHARE * cursor.scaled(state.verdict.gap))
    return (fall <= least) | (state.gradient_norm <= rtol * state.progress.record_norm)


def next_crawl_check(loop: Loop, state: State) -> Array | int:
    """The iteration by which a small solve has run so long that it is likely fighting its units."""
    n = vectors.size(state.x)
    if not loop.scaled or n > MOST_DENSE:
        return MOST_ITERATIONS
    period = _CRAWL_ITERATIONS + _CRAWL_CYCLES * n
    return state.nit - jax.lax.rem(state.nit, jnp.int32(period)) + period


def _candidate(loop: Loop, state: State) -> Candidate:
    cursor, evidence = state.cursor, state.progress
    return Candidate(
        tuple(map(widen, state.origin)),
        state.origin_gradient,
        cursor.scaled(jnp.abs(cursor.origin_fun)),
        cursor.scaled(evidence.initial_fun - cursor.origin_fun),
        state.scales.sizes,
        precision(loop, state),
        loop.box,
        loop.objective.preconditioner if loop.preconditioned is True else None,
    )


def blank(loop: Loop, state: State) -> Inquiry:
    """Of the right shapes, for a loop to carry. It lives inside an iteration, so is never saved."""
    inquiry = confirmation.begin(_candidate(loop, state))[0]
    return jax.tree.map(lambda leaf: vectors.zeros_like((leaf,))[0], inquiry)


def begin(loop: Loop, state: State) -> tuple[State, Inquiry]:
    """Make the current point the origin, and set up the first probe."""
    cursor = state.cursor._replace(origin_fun=state.fun, step=jnp.ones_like(state.cursor.step))
    state = state._replace(origin=state.x, origin_gradient=state.gradient, cursor=cursor)
    return _probing(state, *confirmation.begin(_candidate(loop, state)))


def go_on(loop: Loop, state: State, inquiry: Inquiry) -> tuple[State, Inquiry]:
    """Tell of the probe just evaluated, and set up the next."""
    change = state.cursor.scaled(state.fun - state.cursor.origin_fun)
    sample = Sample(state.direction, difference(state.x, state.origin), change, state.gradient)
    return _probing(state, *confirmation.tell(_candidate(loop, state), inquiry, sample))


def _probing(state: State, inquiry: Inquiry, move: Vector) -> tuple[State, Inquiry]:
    cursor = state.cursor._replace(phase=jnp.int32(PROBE))
    return state._replace(direction=move, cursor=cursor), inquiry


def is_finished(loop: Loop, state: State, inquiry: Inquiry) -> Array:
    ended = confirmation.is_done(inquiry) | loop.limits.lacks_evaluations(state, 2)
    return ended & (state.cursor.phase == PROBE)


def conclude(loop: Loop, state: State, inquiry: Inquiry) -> State:
    """Head where the confirmation says, and note whether the solve ends there."""
    cursor, last, limits, at = state.cursor, state.verdict, loop.limits, _candidate(loop, state)
    fallen = cursor.scaled(last.fun - cursor.origin_fun)
    record = Record(cursor.scaled(last.gap), fallen, last.fruitless)
    kind, step, gap, escape, fruitless, found = confirmation.answer(at, inquiry, record)
    if limits.gtol is not None:
        # A faint way down may lead far from the small gradient that Newton's step is about to give.
        faint = escape & (gap <= at.eps**0.5 * at.size) & (found.gap > 0)
        step, gap = select(faint, (found.step, found.gap), (step, gap))
        escape &= ~faint
    gradient, minimum = at.free(at.gradient), kind == int(Kind.MINIMUM)
    lacking, unknown = limits.lacks_evaluations(state, 2), kind == int(Kind.CANNOT_TELL)
    # Unknowns that run off may yet meet a tolerance, as long as they get anywhere.
    hopeless = (limits.gtol is None) | (fruitless >= MOST_FRUITLESS)
    ending = first_true(
        (minimum & limits.accepts_a_minimum(vectors.max_norm(gradient) * cursor.unscale), 0),
        (minimum & ((fruitless > 0) | state.progress.last_chance), Status.PRECISION_LIMIT),
        ((kind == int(Kind.RUNNING_OFF)) & hopeless, Status.RUNNING_OFF),
        (lacking, Status.MAX_EVALUATIONS),
        (limits.lacks_iterations(state), Status.MAX_ITERATIONS),
        (unknown & state.progress.disputed & (at.size > 0), Status.LINE_SEARCH_FAILED),
        (unknown, Status.PRECISION_LIMIT),
        (limits.is_overdue(state), Status.MAX_ITERATIONS),
        otherwise=Status.RUNNING,
    )
    going_on = ending == int(Status.RUNNING)
    polish = minimum & (state.nit > 0) & ~limits.lacks_iterations(state)
    moving = (gap > 0) & (going_on | (polish & ~lacking))
    ending, going_on, moving, minimum, fruitless, escape = together(
        (ending, going_on, moving, minimum, fruitless, escape)
    )

    def unscaled(change: Array) -> Array:
        return (change * cursor.unscale).astype(state.fun.dtype)

    state, adopted = _hand_over(loop, state, found, going_on & ~escape)
    verdict = Verdict(
        at_minimum=minimum & ~going_on,
        ending=ending,
        foreign=~adopted,
        gap=jnp.where(fruitless == 0, unscaled(gap), last.gap),
        fun=jnp.where(fruitless == 0, cursor.origin_fun, last.fun),
        fruitless=fruitless,
        warm=jnp.array(False),
    )
    evidence = state.progress._replace(learned_noise=unscaled(found.noise))
    state = state._replace(verdict=verdict, progress=evidence, origin_gradient=gradient)
    # At a saddle there is no slope, so the fall that was found stands in for it.
    return _on_line(loop, state, step, jnp.where(escape, -gap, -2 * gap), moving)


def _hand_over(loop: Loop, state: State, found: Findings, wanted: Array) -> tuple[State, Array]:
    """Give the method the sizes that were measured, and the whole matrix if it can hold one."""
    if loop.scaled:
        state = state._replace(
            scales=select(wanted, scales.with_weights(state.scales, found.sizes), state.scales)
        )
    if found.factor is None or found.heading is None:
        return state, jnp.array(False)
    factor = found.factor
    if loop.scaled and state.scales.weights is not None:
        factor /= vectors.ravel(state.scales.weights)[None, :]
    memory = loop.direction.adopt(state.memory, factor, found.heading)
    if memory is None:
        return state, jnp.array(False)
    return state._replace(memory=memory), wanted


def _on_line(loop: Loop, state: State, direction: Vector, slope: Array, moving: Array) -> State:
    """Search along `direction` from a step of 1 or, if not `moving`, go back to the origin."""
    zero, zeros = jnp.zeros_like(slope), vectors.zeros_like(direction)
    cursor = state.cursor._replace(
        phase=jnp.where(moving, jnp.int32(SEARCH), RETREAT),
        step=moving.astype(slope.dtype),
        trials=jnp.int32(0),
        origin_slope=jnp.where(moving, slope, 0),
        natural=jnp.array(True),
        lowest_step=zero,
        lowest_change=zero,
    )
    evidence = state.progress._replace(
        idle=jnp.where(moving, zero, progress.FAILURE), last_chance=jnp.array(True)
    )
    state = state._replace(
        direction=select(moving, direction, zeros), cursor=cursor, progress=evidence
    )
    opening = Opening(cursor.step, zero, jnp.array(True), None)
    return state._replace(
        search=loop.search.start(state.search, current_line(loop, state), opening)[0]
    )
