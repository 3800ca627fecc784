"""Before a small step or a stall is believed, measure the curvature and take Newton's step.

A quasi-Newton matrix knows nothing of the directions that it has not tried, so its small steps
prove nothing. No test here depends on the units of f or of any unknown.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import vectors
from jaxcg._arrays.layout import widen
from jaxcg._arrays.vectors import Vector, entrywise, once, select
from jaxcg._loop import bent_lines, probing, progress, scales
from jaxcg._loop.context import Loop, current_line, precision
from jaxcg._loop.curvature import MOST_DENSE, Newton
from jaxcg._loop.limits import MOST_ITERATIONS, first_true, step_rtol
from jaxcg._loop.probing import Probing
from jaxcg._loop.state import PROBE, RETREAT, SEARCH, State, Verdict
from jaxcg._loop.status import Status
from jaxcg._methods.searches.base import Opening

# A last Newton step about squares the error, so before it the error may be this much larger.
_BEFORE_NEWTON = 10
# Of an unknown: a minimum known no better than this has not been found.
_LOCATED = 3e-3
# Confirmations in a row that may gain nothing before the solve ends.
_MOST_FRUITLESS = 2
# The fall still to be had must shrink to this share to count as a gain.
_CLEAR_SHRINK = 0.1
# After a confirmation, the next waits until steps gain this share of what it found.
_NEXT_SHARE = 1e-2
# Times the fall over the method's last step: a promise above this shows that it misses something.
_CLEAR_LEAD = 100
_CRAWL_ITERATIONS, _CRAWL_CYCLES = 100, 20
# A last step that moves an unknown by more than this share runs along a symmetry.
_MOST_POLISH = 0.1


def seems_settled(loop: Loop, state: State) -> Array:
    """Whether the step just taken was small beside x or f, or else left next to no gradient."""
    cursor, rtol = state.cursor, step_rtol(precision(loop, state))
    fall = cursor.step * -cursor.origin_slope
    sizes = entrywise(
        lambda x, size: jnp.abs(x) + rtol * size, tuple(map(widen, state.x)), state.scales.sizes
    )
    by_x = _BEFORE_NEWTON * rtol * vectors.absolute_dot(sizes, state.origin_gradient)
    by_f = rtol**2 * cursor.scaled(jnp.abs(state.fun))
    small = fall <= jnp.minimum(by_x + by_f, _NEXT_SHARE * cursor.scaled(state.verdict.gap))
    return small | (state.gradient_norm <= rtol * state.progress.record_norm)


def next_crawl_check(loop: Loop, state: State) -> Array | int:
    """The iteration by which a small solve has run so long that it is likely fighting its units."""
    n = vectors.size(state.x)
    if not loop.scaled or n > MOST_DENSE:
        return MOST_ITERATIONS
    period = _CRAWL_ITERATIONS + _CRAWL_CYCLES * n
    return state.nit - jax.lax.rem(state.nit, jnp.int32(period)) + period


def begin(loop: Loop, state: State) -> tuple[State, Probing]:
    """Make the current point the origin, and set up the first probe."""
    last_fall = state.cursor.scaled(state.cursor.origin_fun - state.fun)
    cursor, gradient = state.cursor._replace(origin_fun=state.fun), loop.projected_gradient(state)
    state = state._replace(origin=state.x, origin_gradient=gradient, cursor=cursor)
    probes = probing.begin(loop, state, last_fall)
    first = probes.model.probe(probes.done, state.gradient)
    return _probe_next(loop, state, probes, first, jnp.ones_like(cursor.step)), probes


def go_on(loop: Loop, state: State, probes: Probing) -> tuple[State, Probing]:
    """Learn from the probe just evaluated, and set up the next."""
    probes, direction, length = probing.after_probe(loop, probes, state)
    return _probe_next(loop, state, probes, direction, length), probes


def _probe_next(
    loop: Loop, state: State, probes: Probing, direction: Vector, length: Array
) -> State:
    if loop.box is not None:
        weights = probes.model.importance(probes.done, direction)
        direction = bent_lines.roomier(loop.box, state.origin, length, direction, weights)
    cursor = state.cursor._replace(phase=jnp.int32(PROBE), step=length)
    return state._replace(direction=direction, cursor=cursor)


def is_finished(loop: Loop, state: State, probes: Probing) -> Array:
    ended = (probes.done >= probes.model.size) | loop.limits.lacks_evaluations(state, 2)
    return ended & (state.cursor.phase == PROBE)


def conclude(loop: Loop, state: State, probes: Probing) -> State:
    """Head for the model's minimum, or for a probe that was lower, and say if that is the end."""
    cursor, eps = state.cursor, precision(loop, state)
    fun, gradient = cursor.origin_fun, state.origin_gradient
    newton = probes.model.newton(gradient, jax.lax.rsqrt(probing.clear_change(probes)))
    slope = vectors.dot(gradient, newton.step)
    gap = jnp.abs(slope) / 2
    # A jump in f is no noise, however steady the slopes on its two sides.
    most_noise = cursor.scaled(progress.most_noise(state.progress, fun, eps))
    noise = cursor.scaled(progress.noise(state.progress, fun, eps))
    noise = jnp.maximum(noise, jnp.minimum(2 * probes.noise, most_noise))
    noise = jnp.maximum(noise, probing.NOISE * probes.rounding)
    escape = probes.lowest_change < -probing.clear_change(probes) - 2 * (probes.noise + gap)

    verdict = _count_fruitless(state, gap, probing.NOISE * probes.rounding + probes.noise)
    stuck = verdict.fruitless > 0
    close = _is_close(state, newton.step, gap, probes, stuck & (gap <= noise), eps)
    complete = probes.done >= probes.model.size
    at_minimum, escape = once((complete & close & ~probes.rough & ~escape, escape))
    ending = first_true(
        (
            at_minimum & loop.limits.accepts_a_minimum(vectors.max_norm(gradient) * cursor.unscale),
            Status.CONVERGED,
        ),
        (at_minimum & (stuck | state.progress.last_chance), Status.PRECISION_LIMIT),
        (~complete | loop.limits.lacks_evaluations(state, 2), Status.MAX_EVALUATIONS),
        (loop.limits.lacks_iterations(state), Status.MAX_ITERATIONS),
        (
            (verdict.fruitless >= _MOST_FRUITLESS) & state.progress.disputed,
            Status.LINE_SEARCH_FAILED,
        ),
        (verdict.fruitless >= _MOST_FRUITLESS, Status.PRECISION_LIMIT),
        otherwise=Status.RUNNING,
    )
    direction = select(escape, probes.lowest_move, newton.step)
    # At a saddle there is no slope, so the fall that the probe found stands in for it.
    slope = jnp.where(escape, probes.lowest_change, slope)
    going_on = once(ending == int(Status.RUNNING))
    polish = at_minimum & (state.nit > 0) & ~loop.limits.lacks_iterations(state)
    polish &= _is_within(state, newton.step, _MOST_POLISH, _MOST_POLISH)
    polish &= ~_is_within(state, newton.step, eps, step_rtol(eps) ** 2)
    moving = (slope < 0) & (going_on | (polish & ~loop.limits.lacks_evaluations(state, 2)))
    # A few probes must not cost a method all that it has learned, unless they beat it clearly.
    warm = newton.factor is None and ~escape & ~stuck & (gap < _CLEAR_LEAD * probes.last_fall)
    warm = jnp.asarray(warm)
    state, adopted = _hand_over(loop, state, newton, going_on & ~escape & ~warm)
    verdict = verdict._replace(
        at_minimum=at_minimum & ~going_on, ending=ending, foreign=~adopted, warm=warm
    )
    return _on_line(loop, state._replace(verdict=verdict), direction, slope, once(moving))


def _count_fruitless(state: State, gap: Array, noise: Array) -> Verdict:
    cursor, last = state.cursor, state.verdict
    gap = (gap * cursor.unscale).astype(last.gap.dtype)
    fell = cursor.scaled(last.fun - cursor.origin_fun) > noise
    gained = fell | (gap < _CLEAR_SHRINK * last.gap)
    return last._replace(
        gap=jnp.where(gained, gap, last.gap),
        fun=jnp.where(gained, cursor.origin_fun, last.fun),
        fruitless=jnp.where(gained, 0, last.fruitless + 1),
    )


def _is_close(
    state: State, step: Vector, gap: Array, probes: Probing, at_floor: Array, eps: float
) -> Array:
    """Whether Newton's step, and the fall `gap` that it promises, are both too small to matter."""
    cursor, rtol, within = state.cursor, step_rtol(eps), functools.partial(_is_within, state, step)
    size, rounding = cursor.scaled(jnp.abs(cursor.origin_fun)), probes.rounding
    fallen = cursor.scaled(state.progress.initial_fun - cursor.origin_fun)
    # An unknown that heads for zero never settles by its own size, so its start's stands in.
    by_x = within(rtol, rtol**2) & (
        gap <= eps**0.5 * size + eps * fallen + probing.NOISE * rounding
    )
    loose = _BEFORE_NEWTON * rtol
    # The uncertainty of an unknown is how far it can move before f changes by its own size.
    by_f = (gap <= loose * rtol * size) | (
        within(loose, rtol**2) & (gap <= rounding) & ~probes.strained
    )
    # Rounding may be so large that its floor says little of where the minimum is.
    lost = gap <= probing.NOISE * eps * size + probes.grain
    # The probes may have met more rounding inside f than its size implies.
    hidden = gap <= jnp.minimum(2 * probes.noise, eps ** (2 / 3) * size)
    located = ((lost | hidden) & within(_LOCATED, _LOCATED * rtol)) | (lost & ~probes.strained)
    located |= size <= probing.NOISE * probes.grain
    return by_x | by_f | (at_floor & located)


def _is_within(state: State, step: Vector, of_itself: float, of_start: float) -> Array:
    def beyond(d: Array, x: Array, size: Array) -> Array:
        return (~(jnp.abs(d) <= of_itself * jnp.abs(x) + of_start * size)).astype(d.dtype)

    x = tuple(map(widen, state.origin))
    return vectors.max_norm(entrywise(beyond, step, x, state.scales.sizes)) == 0


def _hand_over(loop: Loop, state: State, newton: Newton, wanted: Array) -> tuple[State, Array]:
    """Give the method the sizes that were measured, and the whole matrix if it can hold one."""
    if loop.scaled:
        state = state._replace(
            scales=select(wanted, scales.with_weights(state.scales, newton.sizes), state.scales)
        )
    if newton.factor is None or newton.heading is None:
        return state, jnp.array(False)
    factor = newton.factor
    if loop.scaled and state.scales.weights is not None:
        factor /= vectors.ravel(state.scales.weights)[None, :]
    memory = loop.direction.adopt(state.memory, factor, newton.heading)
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
