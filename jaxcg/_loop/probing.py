"""Probe around a point that seems to be a minimum, each probe at a length that tells something.

Too short a probe measures rounding, and too long a one is not on a parabola. Changes in f are in
the units of the slopes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import vectors
from jaxcg._arrays.box import where, without
from jaxcg._arrays.layout import widen
from jaxcg._arrays.vectors import Vector, entrywise, once, select
from jaxcg._loop import bent_lines, curvature
from jaxcg._loop.context import Loop, precision
from jaxcg._loop.curvature import RESOLVED_SHARE
from jaxcg._loop.state import State
from jaxcg._loop.trial_points import difference

_MOST_TRIES = 14
# Multiples of the rounding in f: the noise allowed for, and a change that stands clear of it.
NOISE, _CLEAR = 8, 64
_MOST_NOISE = 32  # times that clear change, where the rounding inside f is larger than it seems
# Gradients resolve a smaller sᵀy than values do: this many ulps of f, and this many times the
# sᵀy of rounding x.
_LEAST_ULPS, _LEAST_ROUNDINGS = 4, 100
# Of sᵀy: how far f may be from the parabola. The curvature is then off by six times as much.
_MISFIT = 0.01
# Roots of curvatures within this share agree; lengths within this factor are as good.
_SAME_BEND, _SAME_LENGTH = 0.07, 2.0
# At a kink that root grows as the length to the power -½, and on a parabola not at all.
_KINK_POWER = 0.25
# Where its moves cancel, a probe ends once rounding them does this many times what rounding x does.
_FARTHEST = 100
_BLUR = 10  # a margin over what rounding in the gradient does to sᵀy
_SUM_ULPS = 3
_MOST_CHANGE = 1e3  # of the length, from one try to the next
# Of the curvature that was known before: less than this much new is lost in its error.
_NEW_SHARE = 0.25


class Tries(NamedTuple):
    """The search for the length of one probe."""

    made: Array
    short: Array  # the longest length that told nothing
    long: Array  # the shortest that went too far
    bend: Array  # √(sᵀy) over the length, at the last try that was clear of rounding
    bend_at: Array  # the length of that try
    flat: Array  # whether `short` was on a plateau, whose edge is worth finding
    rough: Array  # whether a try met a kink, or a change in f that no slope explains


class Probing(NamedTuple):
    """A confirmation under way. It lives only inside one iteration, so it is never saved."""

    model: curvature.Dense | curvature.Diagonal
    done: Array  # how many probes are
    tries: Tries
    rounding: Array  # what rounding x and f can do to f
    least: Array  # the least sᵀy that gradients resolve
    grain: Array  # the sᵀy of a move that changes the gradient by its rounding
    noise: Array  # the largest change in f that was put down to rounding
    rough: Array  # whether some probe was rough to the end
    strained: Array  # whether some probe had little room between rounding and leaving the parabola
    last_fall: Array  # in f, over the step that led here
    lowest_change: Array
    lowest_move: Vector
    held: Vector | None  # the mask of unknowns that bounds hold, which are left out


class _Reading(NamedTuple):
    """What one try shows. "New" is the part of it that is conjugate to the probes before."""

    s: Vector
    y: Vector
    new: Vector
    change: Array
    first_order: Array  # gᵀs
    sy: Array
    known: Array  # the part of sᵀy that is not new
    new_slope: Array  # its size
    gross: Array  # what sᵀy would be if the moves of the unknowns did not cancel
    blur: Array  # what rounding may do to sᵀy and to gᵀs

    @property
    def finite(self) -> Array:
        return jnp.isfinite(self.change) & jnp.isfinite(self.sy - self.known)

    @property
    def misfit(self) -> Array:
        return jnp.abs(self.change - self.first_order - self.sy / 2)

    @property
    def new_sy(self) -> Array:
        """On a straight slope, it is whatever rounding in the gradient could hide."""
        return jnp.maximum(jnp.abs(self.sy - self.known), RESOLVED_SHARE * self.new_slope)


def begin(loop: Loop, state: State, last_fall: Array) -> Probing:
    """Before the first probe. It heads for zero, which is the way off most plateaus."""
    eps, held = precision(loop, state), loop.held(state)
    x, share = tuple(map(widen, state.x)), _first_share(eps)

    def move(x: Array, size: Array) -> Array:
        length = share * jnp.where(x == 0, size, jnp.maximum(jnp.abs(x), share * size))
        return jnp.where(x > 0, -length, length)

    size = state.cursor.scaled(jnp.abs(state.fun))
    by_x, tiny = eps * vectors.absolute_dot(x, state.origin_gradient), jnp.finfo(size.dtype).tiny
    # For a sum of squares this is the square of the rounding in the residuals.
    sy_of_rounding = by_x * (by_x / (size + by_x + tiny))
    least = _LEAST_ULPS * eps * size + _LEAST_ROUNDINGS * sy_of_rounding + tiny
    grain = (_BLUR * eps) ** 2 * size + sy_of_rounding + tiny
    moves = entrywise(move, x, state.scales.sizes)
    if loop.box is not None:
        cramped = loop.box.blocking(vectors.add(x, 1, moves), moves)
        moves = where(cramped, vectors.scale(-1, moves), moves)
    model = curvature.blank(moves, held)
    return blank(loop, state)._replace(
        model=model,
        done=model.next_probe(jnp.int32(0), held),
        rounding=eps * size + by_x,
        least=least,
        grain=grain,
        last_fall=last_fall,
        held=held,
    )


def blank(loop: Loop, state: State) -> Probing:
    """Of the right shapes, for a loop to carry until a confirmation begins."""
    zero, no = jnp.zeros_like(state.cursor.step), jnp.array(False)
    zeros = vectors.zeros_like(state.direction)
    model, held = curvature.blank(zeros, None), None if loop.box is None else zeros
    return Probing(
        model, jnp.int32(0), _untried(zero), zero, zero, zero, zero, no, no, zero, zero, zeros, held
    )


def _untried(zero: Array) -> Tries:
    return Tries(jnp.int32(0), zero, zero + jnp.inf, zero, zero, jnp.array(False), jnp.array(False))


def clear_change(probing: Probing) -> Array:
    """A change in f that is surely no rounding."""
    return jnp.maximum(_CLEAR * probing.rounding, probing.least)


class _Ruling(NamedTuple):
    accepted: Array
    too_long: Array
    too_short: Array  # if neither, it is tried again with less of what is known in it
    noise: Array
    tries: Tries


def after_probe(loop: Loop, probing: Probing, state: State) -> tuple[Probing, Vector, Array]:
    """Learn from the point just evaluated. The next probe is a direction and a length."""
    eps = precision(loop, state)
    read, length = _read(probing, state, eps), state.cursor.step
    cut = None if loop.box is None else bent_lines.is_bent(loop.box, state)
    # Once the parabola has been left, shorter is better than clear.
    least = jnp.where(probing.tries.long < jnp.inf, probing.least, clear_change(probing))
    least = jnp.maximum(least, read.blur)
    nearby = length * _first_share(eps) < 1 + _MISFIT
    ruling = _rule(probing, read, length, least, nearby, cut)
    aim = jnp.where(ruling.too_long, probing.least, least)
    tries, following, turn_round = _next_length(ruling, length, read.finite, read.new_sy / aim, eps)
    bracketed = (tries.long < _SAME_LENGTH * tries.short) & ~tries.flat
    # A symmetry changes nothing however far it is followed, until rounding does.
    room = jnp.sqrt(_FARTHEST * probing.grain / read.gross) / eps
    following = jnp.minimum(following, length * jnp.maximum(_SAME_LENGTH * room, 1))
    unread = ~nearby & (read.change == 0) & (read.first_order == 0) & (read.sy == 0)
    futile = ruling.too_short & (tries.long == jnp.inf) & ((room < 1) | unread)
    futile = once(futile)
    done = once(ruling.accepted | bracketed | futile | (tries.made >= _MOST_TRIES))

    # Along a curved valley no length fits, but the slope still counts, over the most it can bend.
    bent = ~tries.flat | (tries.long < jnp.inf) & (read.new_slope > NOISE * read.blur)
    counts = once(ruling.accepted | (read.finite & nearby & bent & ~futile))
    probing = _move_on(probing, state, read, ruling._replace(tries=tries), done, counts)
    probing = _note(probing, state, read, ruling, eps)
    corrected = vectors.add(state.direction, 1 / length, vectors.subtract(read.new, read.s))
    again = vectors.scale(jnp.where(turn_round, -1, 1), state.direction)
    again = select(ruling.too_long, again, corrected)
    direction = select(done, probing.model.probe(probing.done, read.s), again)
    return probing, direction, jnp.where(done, 1, following)


def _move_on(
    probing: Probing, state: State, read: _Reading, ruling: _Ruling, done: Array, counts: Array
) -> Probing:
    """To the next try or, if this probe is `done`, to the next probe."""
    tries = ruling.tries
    sy = jnp.maximum(read.new_sy, jnp.maximum(_NEW_SHARE * read.known, probing.least + read.blur))
    pair = curvature.Pair(read.new, read.y, sy, ruling.accepted, counts)
    learned = probing.model.learn(probing.done, pair, state.origin_gradient)
    # A kink passes for a parabola in the end, once the probe is so short that f cannot show it.
    smooth = ruling.accepted & (read.sy - read.known >= 2 * NOISE * probing.rounding)
    model = select(done, learned, probing.model)
    return probing._replace(
        model=model,
        done=model.next_probe(probing.done + done.astype(jnp.int32), probing.held),
        tries=select(done, _untried(jnp.zeros_like(sy)), tries),
        rough=probing.rough | (done & ~smooth & (tries.rough | ~read.finite)),
        strained=probing.strained | ((tries.short > 0) & (tries.long < jnp.inf)),
    )


def _note(probing: Probing, state: State, read: _Reading, ruling: _Ruling, eps: float) -> Probing:
    """Keep what any try tells of the rounding, and of where f is lower."""
    # Rounding x is a probe too, shorter than this one by a known factor.
    x = tuple(map(widen, state.origin))
    moved = vectors.max_norm(entrywise(lambda s, x: jnp.where(s == 0, 0, s / x), read.s, x))
    sy_of_rounding = jnp.where(ruling.accepted, jnp.abs(read.sy) * (eps / moved) ** 2, 0)
    lowest = read.finite & (read.change < probing.lowest_change)
    return probing._replace(
        least=jnp.maximum(probing.least, _LEAST_ROUNDINGS * sy_of_rounding),
        grain=jnp.maximum(probing.grain, sy_of_rounding),
        noise=jnp.maximum(probing.noise, ruling.noise),
        lowest_change=jnp.where(lowest, read.change, probing.lowest_change),
        lowest_move=select(lowest, read.s, probing.lowest_move),
    )


def _rule(
    probing: Probing, read: _Reading, length: Array, least: Array, nearby: Array, cut: Array | None
) -> _Ruling:
    """Whether a try measured a curvature, and if not, why. One `cut` by bounds has no length."""
    tries, clear = probing.tries, clear_change(probing)
    lower = read.change < -_MOST_NOISE * clear
    sloped = read.new_slope >= jnp.maximum(NOISE * least, jnp.abs(read.sy - read.known))
    curved = (read.new_sy >= least) & ((read.sy > read.known) | (read.change < -clear))
    pure = jnp.maximum(read.new_sy, read.new_slope) >= _NEW_SHARE * read.known
    pure = pure if cut is None else pure | cut
    resolved = read.finite & (sloped | curved) & pure

    resolved = once(resolved)
    bend = jnp.sqrt(read.new_sy) / length
    bend = bend if cut is None else jnp.where(cut, jnp.nan, bend)
    growth, shrinking = jnp.log(bend / tries.bend), jnp.log(tries.bend_at / length)
    sharper = resolved & (tries.bend > 0) & (growth * shrinking > _KINK_POWER * shrinking**2)
    sharper = once(sharper)
    steady = (jnp.abs(growth) < _SAME_BEND) & ~sharper
    # No shape of f between the two points gives this, so it is noise or else a cliff.
    unexplained = read.misfit > jnp.abs(read.sy)
    noisy = unexplained & (read.misfit <= _MOST_NOISE * clear)
    allowed = _MISFIT * jnp.maximum(jnp.abs(read.sy), read.new_slope)
    fits = (
        read.misfit <= allowed + read.blur + NOISE * probing.rounding + 2 * probing.noise
    ) | noisy
    fits = once(fits)
    accepted = resolved & ((fits & ~sharper) | steady | lower)
    # Where f falls ever faster, as off the edge of a plateau, there is more to find further on.
    falling = (read.sy < 0) & (read.change < -probing.rounding)
    too_long = ~read.finite | ((~fits | sharper) & ~falling)
    tries = tries._replace(
        bend=jnp.where(resolved, bend, tries.bend),
        bend_at=jnp.where(resolved, length, tries.bend_at),
        flat=jnp.where(too_long, tries.flat, jnp.abs(read.sy) < probing.rounding + read.blur),
        rough=tries.rough | sharper | (unexplained & ~fits & nearby),
    )
    too_short = ~too_long & (pure | (read.new_sy < least))
    noise = jnp.where(noisy & nearby, read.misfit, 0)
    return once(_Ruling(accepted, too_long, too_short, noise, tries))


def _read(probing: Probing, state: State, eps: float) -> _Reading:
    g, cursor = state.origin_gradient, state.cursor
    s, y = (
        difference(state.x, state.origin),
        without(probing.held, vectors.subtract(state.gradient, g)),
    )
    change = cursor.scaled(state.fun - cursor.origin_fun)
    new, known = probing.model.new_part(s, y)
    slope = jnp.abs(vectors.dot(g, new))
    gross = probing.model.gross(s)
    # The gradient's sums are rounded before the moves cancel, and so is all within f at x + s.
    size = cursor.scaled(jnp.abs(cursor.origin_fun))
    blur = _BLUR * eps * jnp.sqrt(gross) * (_SUM_ULPS * jnp.sqrt(size) + eps * jnp.sqrt(gross))
    return _Reading(
        s, y, new, change, vectors.dot(g, s), vectors.dot(s, y), known, slope, gross, blur
    )


def _next_length(
    ruling: _Ruling, length: Array, finite: Array, clearance: Array, eps: float
) -> tuple[Tries, Array, Array]:
    """The tries with this one, the next length, and whether to try it on the other side."""
    tries, too_long = ruling.tries, ruling.too_long
    turn_round = ~finite & (tries.made == 0)
    short = jnp.where(ruling.too_short, length, tries.short)
    long = jnp.where(too_long & ~turn_round, length, tries.long)
    # On a parabola this factor would put sᵀy a little above the least that will do.
    wanted = jnp.where(finite, _SAME_LENGTH / jnp.sqrt(clearance), 0)
    shorter = length * jnp.clip(wanted, 1 / _MOST_CHANGE, 1 / _SAME_LENGTH**2)
    longer = length * jnp.clip(wanted, _SAME_LENGTH, _MOST_CHANGE)
    # Look between here and zero before looking beyond.
    at_zero = 1 / _first_share(eps)
    longer = jnp.where(_SAME_LENGTH * length < at_zero, jnp.minimum(longer, at_zero), longer)
    bracketed = (short > 0) & (long < jnp.inf)
    following = jnp.where(too_long, shorter, longer)
    following = jnp.where(bracketed, jnp.sqrt(short) * jnp.sqrt(long), following)
    tries = tries._replace(made=tries.made + 1, short=short, long=long)
    same = turn_round | ~(too_long | ruling.too_short)
    return tries, jnp.where(same, length, following), turn_round


def _first_share(eps: float) -> float:
    """Of an unknown's size: between what rounding blurs and what leaves the parabola."""
    return eps ** (1 / 3)
