"""When the solver has a point confirmed, and what it does with the answer.

A method knows nothing of the directions that it has not tried, so its small steps prove nothing.
During a confirmation the candidate is the origin of the line, and each probe is a step of 1.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._arrays import control, vectors
from jaxcg._arrays.control import first_true
from jaxcg._arrays.dense import MOST_DENSE
from jaxcg._arrays.layout import widen
from jaxcg._arrays.scalar_packing import together
from jaxcg._arrays.vectors import Vector, entrywise, select
from jaxcg._confirm import confirmation
from jaxcg._confirm.candidate import Candidate, Findings, Sample
from jaxcg._confirm.confirmation import (
    MOST_FRUITLESS,
    Answer,
    Inquiry,
    Kind,
    Record,
)
from jaxcg._confirm.newton_step import BEFORE_NEWTON
from jaxcg._confirm.rounding import step_rtol
from jaxcg._loop import progress, scales
from jaxcg._loop.context import Context, fall_so_far, line_at_origin, precision
from jaxcg._loop.limits import EVALUATIONS_PER_TRIAL, MOST_ITERATIONS
from jaxcg._loop.state import PROBE, RETREAT, SEARCH, State, Verdict
from jaxcg._loop.status import Status
from jaxcg._loop.trial_points import difference

# After a confirmation, the next waits until steps gain no more than this share of what it found.
_NEXT_SHARE = 1e-2
# A small solve is also confirmed after each 100 + 20n iterations.
_PERIOD, _PERIOD_PER_UNKNOWN = 100, 20
# A large one with no tolerance is after so many, and at each doubling. Most have ended by then.
_FIRST_LARGE_CHECK = 256


def seems_settled(context: Context, state: State) -> Array:
    """Whether the step just taken was small beside x or f, or else left next to no gradient.

    It is small if the fall that it promised, -α·gᵀd, is no more than what moving x by its
    tolerance would give, plus the tolerance in f.
    """
    cursor, eps = state.cursor, precision(context, state)
    promised, rtol = cursor.step * -cursor.origin_slope, step_rtol(eps)
    sizes = entrywise(
        lambda x, size: jnp.abs(x) + rtol * size, tuple(map(widen, state.x)), state.scales.sizes
    )
    # A large confirmation costs as much as a solve, and a small step there proves least.
    x_rtol, f_rtol = (rtol, rtol**2) if vectors.size(state.x) <= MOST_DENSE else (eps, rtol**1.5)
    by_x = BEFORE_NEWTON * x_rtol * vectors.absolute_dot(sizes, state.origin_gradient)
    has_vanished = progress.has_vanished(state.progress, state.fun, state.gradient_norm)
    by_f = jnp.where(has_vanished, jnp.inf, f_rtol * progress.scale(state.progress, state.fun, eps))
    least = jnp.minimum(by_x + cursor.scaled(by_f), _NEXT_SHARE * cursor.scaled(state.verdict.gap))
    return (promised <= least) | (state.gradient_norm <= rtol * state.progress.record_norm)


def next_periodic_check(context: Context, state: State) -> Array | int:
    """The iteration by which a solve has run so long that it is likely badly scaled.

    A large solve loses its method's memory by a confirmation, so its checks grow rarer.
    """
    n = vectors.size(state.x)
    if not context.scaled or state.scales.weights is None:
        return MOST_ITERATIONS
    if n <= MOST_DENSE:
        period = _PERIOD + _PERIOD_PER_UNKNOWN * n
        return state.nit - lax.rem(state.nit, jnp.int32(period)) + period
    power_of_two = jnp.maximum(1 << (32 - lax.clz(state.nit)), _FIRST_LARGE_CHECK)
    return jnp.where(context.limits.has_tolerance, MOST_ITERATIONS, power_of_two)


def blank(context: Context, state: State) -> Inquiry:
    """Of the right shapes, for a driver to carry. It ends with its iteration, so is not saved."""
    at = _candidate(context, state)
    return vectors.zeros_like(confirmation.begin(at, at.fallen, at.x)[0])


def begin(context: Context, state: State) -> tuple[State, Inquiry]:
    """Make the current point the candidate, and set up the first probe."""
    last_gain = state.cursor.scaled(state.cursor.origin_fun - state.fun)
    recent_steps = _recent_steps(context, state)
    cursor = state.cursor._replace(origin_fun=state.fun, step=jnp.ones_like(state.cursor.step))
    state = state._replace(origin=state.x, origin_gradient=state.gradient, cursor=cursor)
    at = _candidate(context, state)
    return _probing(state, *confirmation.begin(at, last_gain, recent_steps))


def _recent_steps(context: Context, state: State) -> Vector:
    """Those that the method remembers, or else the last. Each is scaled to sᵀy = 1."""
    steps, weights = context.direction.recent_steps(state.memory), state.scales.weights
    if steps is None:
        s = difference(state.x, state.origin)
        sy = vectors.dot(s, vectors.subtract(state.gradient, state.origin_gradient))
        return vectors.scale(jnp.where(sy > 0, lax.rsqrt(sy), 0), s)
    return vectors.times(weights, steps) if context.scaled and weights is not None else steps


def go_on(context: Context, state: State, inquiry: Inquiry) -> tuple[State, Inquiry]:
    """Tell the confirmation of the probe just evaluated, and set up the next."""
    sample = Sample(
        asked=state.direction,
        moved=difference(state.x, state.origin),
        change=state.cursor.scaled(state.fun - state.cursor.origin_fun),
        gradient=state.gradient,
    )
    return _probing(state, *confirmation.tell(_candidate(context, state), inquiry, sample))


def is_finished(context: Context, state: State, inquiry: Inquiry) -> Array:
    """Whether a confirmation is under way that wants no more probes, or can have none."""
    lacks_evaluations = context.limits.lacks_evaluations(state, EVALUATIONS_PER_TRIAL)
    return (inquiry.is_done | lacks_evaluations) & (state.cursor.phase == PROBE)


def conclude(context: Context, state: State, inquiry: Inquiry) -> State:
    """Head where the confirmation says, and note whether the solve ends there."""
    limits, last, at = context.limits, state.verdict, _candidate(context, state)
    answer = _answer(context, state, at, inquiry)
    gradient, is_minimum = at.free(at.gradient), answer.kind == int(Kind.MINIMUM)
    ending = _ending(context, state, at, answer)
    goes_on = ending == int(Status.RUNNING)
    # At a minimum Newton's step is still taken, if the limits have room for it.
    polishes = is_minimum & (state.nit > 0) & ~limits.lacks_iterations(state)
    polishes &= ~limits.lacks_evaluations(state, EVALUATIONS_PER_TRIAL)
    restarts = goes_on & answer.is_premature
    moves = (answer.predicted_reduction > 0) & (goes_on | polishes) & ~restarts
    ending, goes_on, moves, restarts, is_minimum, fruitless, escapes = together(
        (ending, goes_on, moves, restarts, is_minimum, answer.fruitless, answer.is_escape)
    )

    state, adopted = _pass_on_findings(
        context, state, answer.findings, goes_on & ~escapes & ~restarts
    )
    # The start gives a size to unknowns that end near zero, but may be why nothing is confirmed.
    nearer = scales.without_far_starts(state.scales, at.x)
    state = state._replace(scales=select(goes_on & (fruitless > 0), nearer, state.scales))
    verdict = Verdict(
        at_minimum=is_minimum & ~goes_on,
        ending=ending,
        foreign=~adopted,
        gap=jnp.where(fruitless == 0, state.unscaled(answer.predicted_reduction), last.gap),
        fun=jnp.where(fruitless == 0, state.cursor.origin_fun, last.fun),
        fruitless=fruitless,
        warm=jnp.array(False),
    )
    evidence = state.progress._replace(
        learned_noise=state.unscaled(answer.findings.noise),
        idle=jnp.where(moves | restarts, 0, jnp.full_like(at.magnitude, progress.FAILURE)),
        last_chance=jnp.array(True),
    )
    state = state._replace(verdict=verdict, progress=evidence, origin_gradient=gradient)
    # At a saddle there is no slope, so the fall that was found stands in for it.
    slope = -answer.predicted_reduction * jnp.where(escapes, 1, 2)
    is_whole = answer.is_whole
    if not context.search.rounding_slack:
        # Such a search goes by values alone, and would refuse a gain that they cannot show.
        is_whole |= answer.predicted_reduction <= at.eps * at.magnitude
    return _on_line(context, state, answer.step, slope, moves, searches=moves & ~is_whole)


def _candidate(context: Context, state: State) -> Candidate:
    cursor = state.cursor
    return Candidate(
        x=tuple(map(widen, state.origin)),
        gradient=state.origin_gradient,
        magnitude=cursor.scaled(jnp.abs(cursor.origin_fun)),
        fallen=fall_so_far(state),
        start_sizes=state.scales.sizes,
        eps=precision(context, state),
        box=context.box,
        preconditioner=context.preconditioner if context.preconditioned is True else None,
    )


def _norm(state: State, at: Candidate) -> Array:
    """Of the gradient at the candidate, in the user's units."""
    return vectors.max_norm(at.free(at.gradient)) * state.cursor.unscale


def _probing(state: State, inquiry: Inquiry, move: Vector) -> tuple[State, Inquiry]:
    cursor = state.cursor._replace(phase=jnp.int32(PROBE))
    return state._replace(direction=move, cursor=cursor), inquiry


def _answer(context: Context, state: State, at: Candidate, inquiry: Inquiry) -> Answer:
    """With a tolerance, Newton's step replaces a way down that gains no more than √eps·|f|.

    So faint a way may lead far from the small gradient that Newton's step is about to give.
    """
    cursor, last = state.cursor, state.verdict
    record = Record(
        predicted_reduction=cursor.scaled(last.gap),
        fallen=cursor.scaled(last.fun - cursor.origin_fun),
        fruitless=last.fruitless,
        has_vanished=progress.has_vanished(state.progress, cursor.origin_fun, _norm(state, at)),
    )
    answer = confirmation.answer(at, inquiry, record)

    def without_faint_escape() -> Answer:
        found = answer.findings
        faint = answer.is_escape & (answer.predicted_reduction <= at.eps**0.5 * at.magnitude)
        faint &= found.predicted_reduction > 0
        newton = answer._replace(
            step=found.step,
            predicted_reduction=found.predicted_reduction,
            is_escape=jnp.array(False),
            is_whole=jnp.array(False),
            is_premature=jnp.array(False),
        )
        return select(faint, newton, answer)

    return control.pick(context.limits.has_tolerance, without_faint_escape, lambda: answer)


def _ending(context: Context, state: State, at: Candidate, answer: Answer) -> Array:
    """The status that the solve takes after the answer's step; RUNNING if it goes on."""
    limits, evidence = context.limits, state.progress
    is_minimum, runs_off, cannot_tell = (
        answer.kind == int(kind) for kind in (Kind.MINIMUM, Kind.RUNNING_OFF, Kind.CANNOT_TELL)
    )
    norm = _norm(state, at)
    # Unknowns that run off may yet meet a tolerance, as long as they get anywhere.
    may_converge = limits.has_tolerance & (answer.fruitless < MOST_FRUITLESS)
    is_disputed = (evidence.disputed | answer.is_disputed) & (at.magnitude > 0)
    return first_true(
        (is_minimum & limits.accepts_a_minimum(norm), Status.CONVERGED),
        (is_minimum & ((answer.fruitless > 0) | evidence.last_chance), Status.PRECISION_LIMIT),
        (runs_off & ~may_converge, Status.RUNNING_OFF),
        (limits.lacks_evaluations(state, EVALUATIONS_PER_TRIAL), Status.MAX_EVALUATIONS),
        (limits.lacks_iterations(state), Status.MAX_ITERATIONS),
        (cannot_tell & is_disputed, Status.LINE_SEARCH_FAILED),
        (cannot_tell, Status.PRECISION_LIMIT),
        (limits.is_overdue(state), Status.MAX_ITERATIONS),
        otherwise=Status.RUNNING,
    )


def _pass_on_findings(
    context: Context, state: State, found: Findings, wanted: Array
) -> tuple[State, Array]:
    """Give the method the sizes that were measured, and say if it took the whole matrix too."""
    if context.scaled:
        measured = scales.with_weights(state.scales, found.sizes)
        state = state._replace(scales=select(wanted, measured, state.scales))
    if found.factor is None or found.heading is None:
        return state, jnp.array(False)
    factor = found.factor
    if context.scaled and state.scales.weights is not None:
        factor /= vectors.ravel(state.scales.weights)[None, :]
    memory = context.direction.adopt(state.memory, factor, found.heading)
    if memory is None:
        return state, jnp.array(False)
    return state._replace(memory=memory), wanted


def _on_line(
    context: Context, state: State, step: Vector, slope: Array, moves: Array, searches: Array
) -> State:
    """Try the whole of `step`; or, if nothing `moves`, go back to the origin.

    A step into a well is not searched, since a search goes by slopes and would stay on the plateau.
    """
    zero = jnp.zeros_like(slope)
    cursor = state.cursor._replace(
        phase=jnp.where(searches, jnp.int32(SEARCH), RETREAT),
        step=moves.astype(slope.dtype),
        trials=jnp.int32(0),
        origin_slope=jnp.where(moves, slope, 0),
        natural=jnp.array(True),
        lowest_step=zero,
        lowest_change=zero,
    )
    direction = select(moves, step, vectors.zeros_like(step))
    state = state._replace(direction=direction, cursor=cursor)
    line = line_at_origin(context, state)
    return state._replace(search=context.search.start(state.search, line, zero, jnp.array(True)))
