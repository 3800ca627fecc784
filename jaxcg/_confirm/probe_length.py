"""The search for the length of one probe s, which measures a curvature by sᵀy.

Too short, a probe measures rounding; too long, it leaves the parabola. A length is accepted if
values of f confirm the parabola, or if another length gave the same curvature. Lengths are
logarithms, and 0 is that of the first try.
"""

import enum
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._arrays.control import first_true
from jaxcg._arrays.scalar_packing import together
from jaxcg._confirm.candidate import first_share
from jaxcg._confirm.reading import Reading
from jaxcg._confirm.rounding import ALLOWED, CLEAR, Rounding

# The edge of a plateau may take many halvings to find.
_MOST_TRIES, _MOST_TRIES_ON_A_PLATEAU = 14, 40
# The least and the most that a length changes from one try to the next; and a change that is none.
_DOUBLING, _MOST_CHANGE, _SAME_LENGTH = math.log(2), math.log(1e3), 0.01
# A try is short if it moves its unknown by less than this share.
_SHORT_SHARE = 0.1
# An exponential tail leaves its parabola within a few hundredths of the unknown, but no sooner.
_LEAST_WALL_SHARE = 0.01
# Beside a curved symmetry, earlier probes explain half of sᵀy or more; at a wall, less than this.
_TANGENT_SHARE, _WALL_SHARE = 1 / 3, 0.1
# Curvatures whose logarithms are this close, so within 15%, agree.
_SAME_CURVATURE = 0.14
# Or this close, where a long try may have measured only rounding.
_SURELY_SAME = 0.02
# Across a kink the curvature goes as 1/length, and on a parabola as its power 0. This is between.
_KINK_POWER = 0.5
# A try that is longer and flatter than this share is a chord. On eigenvectors such pass for kinks.
_CHORD = 0.01
# Along a symmetry, a probe ends once rounding the move raises f so many times `in_gradient`.
_FARTHEST = 100
# Noise seldom gives two misfits that are in proportion to their lengths within this share.
_SAME_BIAS = 0.01
# The error in the gradient of an ODE solver hides far less than this share of f.
_WRONG_SLOPE_SHARE = 1e-3


class Search(NamedTuple):
    """Its state. Curvatures are logarithms too, and NaN until one has been measured."""

    tries: Array
    length: Array  # to try next
    too_short: Array  # the longest such length so far
    too_long: Array  # the shortest
    curvature: Array  # at the last try that resolved one
    curvature_length: Array  # of that try
    unchecked_curvature: Array  # at the first try that slopes resolved and values did not
    on_plateau: Array  # whether f was level at `too_short`
    has_met_wall: Array  # whether a long try found a clear rise that is new to this probe
    bias: Array  # the last try's misfit, for each unit of length
    last_length: Array  # of that try
    has_wrong_slope: Array  # whether two tries have shown that the values contradict the gradient
    seeks_edge: Array  # whether the edge of a plateau is to be found closely
    nonsmooth: Array  # whether a try met a kink, a cliff or the edge of f's domain

    @classmethod
    def first(cls, zero: Array, seeks_edge: Array | bool = True) -> "Search":
        return cls(
            tries=jnp.int32(0),
            length=zero,
            too_short=zero - jnp.inf,
            too_long=zero + jnp.inf,
            curvature=zero + jnp.nan,
            curvature_length=zero,
            unchecked_curvature=zero + jnp.nan,
            on_plateau=jnp.array(False),
            has_met_wall=jnp.array(False),
            bias=zero,
            last_length=zero,
            has_wrong_slope=jnp.array(False),
            seeks_edge=jnp.asarray(seeks_edge),
            nonsmooth=jnp.array(False),
        )

    @property
    def has_left_parabola(self) -> Array:
        return self.too_long < jnp.inf

    @property
    def is_bracketed(self) -> Array:
        return self.too_long - self.too_short < jnp.inf


class Shape(enum.IntEnum):
    """Of f along a probe. All but the last are flat."""

    LEVEL = 0  # as along a straight symmetry; nothing was measured
    TANGENT = 1  # it rises, but only as earlier probes explain: a curved symmetry
    WALL = 2  # it is level and then rises, as at the edge of a plateau
    VALLEY = 3  # it has a slope, but no parabola fits
    PARABOLA = 4  # a convex one, so that later probes can build on it


class Outcome(NamedTuple):
    """Of a try. All but the last two fields matter only once it `is_done`."""

    is_done: Array
    shape: Array
    sy: Array  # of its new part
    has_met_wall: Array
    nonsmooth: Array
    was_bracketed: Array  # whether there was little room between rounding and leaving the parabola
    is_too_long: Array
    growth: Array  # of the length, for the next try

    @property
    def is_quadratic(self) -> Array:
        return self.shape == int(Shape.PARABOLA)

    @property
    def is_measured(self) -> Array:
        return self.shape != int(Shape.LEVEL)


class _Trend(NamedTuple):
    """How the curvature of a try compares with that at other lengths."""

    curvature: Array
    is_steady: Array  # it is the same
    is_kinked: Array  # it falls with the length, as across a kink
    is_quartic: Array  # it rises with the length, as that of s⁴ does


class _Try(NamedTuple):
    """What one length showed."""

    share: Array  # of its unknown that it moves, up to all of it
    is_nearby: Array  # whether it goes no further than to zero
    is_noise: Array  # whether its misfit is taken for noise
    is_biased: Array  # whether that is the error of a noisy f's gradient
    is_resolved: Array  # by slopes
    is_checked: Array  # by values
    fits: Array  # the parabola
    trend: _Trend
    is_parabola: Array
    is_accepted: Array
    is_too_long: Array
    is_too_short: Array
    aim: Array  # the sᵀy that the next should exceed


def after_try(
    search: Search, rounding: Rounding, read: Reading, eps: float
) -> tuple[Search, Rounding, Outcome]:
    """Accept the try, or choose another length. The rounding gains any noise that it showed."""
    to_zero = -math.log(first_share(eps))  # the length that takes the unknown to zero
    search, rounding, tried = _judged(search, rounding, read, search.length - to_zero)
    search = _narrowed(search, rounding, read, tried)

    growth = _growth(search, read, tried.is_too_long, tried.aim, to_zero)
    growth = jnp.where(tried.is_too_long | tried.is_too_short, growth, 0)
    room = _room(read, rounding)
    # Rounding has its own curvature, and an unknown that f does not read has none at any length.
    is_unread = ~tried.is_nearby & (read.change == 0) & (read.slope == 0) & (read.sy == 0)
    is_symmetry = tried.is_too_short & ~search.has_left_parabola & ((room < 0) | is_unread)
    is_done = tried.is_accepted | is_symmetry | _is_exhausted(search, read)

    shape = jnp.where(
        tried.is_accepted | (is_done & ~is_symmetry),
        _shape(rounding, read, tried),
        int(Shape.LEVEL),
    )
    outcome = Outcome(
        is_done=is_done,
        shape=shape,
        sy=read.most_new_sy(rounding),
        has_met_wall=search.has_met_wall,
        nonsmooth=search.has_wrong_slope
        | (is_done & _is_nonsmooth(search, rounding, read, tried, shape, eps)),
        was_bracketed=search.is_bracketed & ~tried.is_biased,
        is_too_long=tried.is_too_long & ~tried.is_parabola,
        growth=jnp.minimum(growth, jnp.maximum(_DOUBLING + room, 0)),
    )
    return search._replace(length=search.length + outcome.growth), rounding, outcome


def _judged(
    search: Search, rounding: Rounding, read: Reading, log_share: Array
) -> tuple[Search, Rounding, _Try]:
    """Is the try on a parabola, too long or too short? Its noise is recorded first."""
    share, is_nearby = jnp.exp(jnp.minimum(log_share, 0)), log_share < _SAME_LENGTH
    is_noise = read.is_unexplained & read.could_be_noise & is_nearby
    search, rounding = _with_noise(search, rounding, read.misfit, is_noise)
    is_parabola_short = search.has_left_parabola & (share < _SHORT_SHARE)
    for_slopes, for_values = read.least_sy(rounding, is_parabola_short)

    is_sloped = read.is_sloped(rounding, for_slopes)
    is_resolved = is_sloped | read.is_curved(rounding, for_slopes)
    is_resolved &= read.is_finite & read.is_mostly_new
    is_checked = is_sloped | (read.new_sy >= for_values)
    trend = _trend(search, read, is_resolved, share, rounding)
    is_biased = trend.is_steady & rounding.is_noisy & read.could_be_noise
    rounding = rounding.with_noise(jnp.where(is_biased, read.misfit, 0))

    fits = is_noise | read.fits_parabola(rounding)
    disagrees = is_resolved & ~is_sloped & jnp.isfinite(search.unchecked_curvature)
    has_bent = _has_bent(search, rounding, read, for_slopes)
    on_parabola = fits & ~(trend.is_kinked | (disagrees & ~trend.is_steady) | has_bent)
    is_parabola = is_resolved & ((is_checked & on_parabola) | trend.is_steady)
    is_parabola &= is_nearby | is_sloped | _shows_in_values(rounding, read)

    # Where f falls ever faster, as off the edge of a plateau, there is more to find further on.
    falls_faster = (read.sy < 0) & (read.change < rounding.in_values)
    is_too_long = ~read.is_finite | (~on_parabola & ~falls_faster)
    # If values are coarse, a second length will have to check the curvature.
    aim = jnp.where(rounding.has_coarse_values, for_slopes, for_values)
    tried = _Try(
        share=share,
        is_nearby=is_nearby,
        is_noise=is_noise,
        is_biased=is_biased,
        is_resolved=is_resolved,
        is_checked=is_checked,
        fits=fits,
        trend=trend,
        is_parabola=is_parabola,
        is_accepted=is_parabola | (is_resolved & read.falls_plainly(rounding)),
        is_too_long=is_too_long,
        # A try that is neither is made again as it is, less its known part.
        is_too_short=~is_too_long & (read.is_mostly_new | (read.new_sy < for_slopes)),
        aim=jnp.where(is_too_long, read.least_resolved(rounding), aim),
    )
    rounding, tried = together((rounding, tried))
    return search, rounding, tried


def _has_bent(search: Search, rounding: Rounding, read: Reading, least_sy: Array) -> Array:
    """known sᵀy > |sᵀy|/3 after that part was taken off, which no parabola allows.

    It stands in for the misfit where values are so coarse that they fit anything.
    """
    has_returned = read.known_sy > _TANGENT_SHARE * jnp.abs(read.sy) + least_sy
    return has_returned & rounding.has_coarse_values & (search.tries > 0)


def _shows_in_values(rounding: Rounding, read: Reading) -> Array:
    """misfit < sᵀy/4, so that f has risen by half of what the curvature predicts, or more.

    Far from x, rounding in a gradient that cancels can pass for a curvature, but moves no value.
    """
    return rounding.has_coarse_values | (read.misfit < read.new_sy / 4)


def _is_wall(rounding: Rounding, read: Reading, tried: _Try) -> Array:
    """sᵀy is clear and ten times its known part, over a try that has left the parabola."""
    is_new = (read.sy > rounding.clear_in_slopes) & (read.known_sy < _WALL_SHARE * read.sy)
    return is_new & tried.is_too_long & tried.is_nearby & (tried.share >= _LEAST_WALL_SHARE)


def _is_wrong_slope(search: Search, rounding: Rounding, read: Reading, bias: Array) -> Array:
    """The misfit is in proportion to the length, and misfit²/(2·sᵀy) > |f|/1000.

    That is how far the values would fall, by Newton's step on their own slope.
    """
    is_steady = jnp.abs(bias - search.bias) < _SAME_BIAS * bias
    is_steady &= jnp.abs(search.length - search.last_length) > _SAME_CURVATURE
    is_clear = read.misfit > jnp.maximum(read.new_sy, CLEAR * rounding.eps * rounding.magnitude)
    fall = read.misfit * (read.misfit / (2 * read.new_sy))
    return is_steady & is_clear & (fall > _WRONG_SLOPE_SHARE * rounding.magnitude)


def _narrowed(search: Search, rounding: Rounding, read: Reading, tried: _Try) -> Search:
    is_level = read.sy < rounding.in_slopes + rounding.along(read.diagonal_sy)
    is_cliff = read.is_unexplained & ~tried.fits & tried.is_nearby
    is_cliff |= ~read.is_finite & (tried.share < _SHORT_SHARE)
    curvature, unchecked = tried.trend.curvature, search.unchecked_curvature
    is_first_unchecked = tried.is_resolved & ~tried.is_checked & jnp.isnan(unchecked)
    bias = read.misfit * jnp.exp(-search.length)
    return search._replace(
        bias=bias,
        last_length=search.length,
        has_wrong_slope=search.has_wrong_slope | _is_wrong_slope(search, rounding, read, bias),
        tries=search.tries + 1,
        too_short=jnp.where(tried.is_too_short, search.length, search.too_short),
        too_long=jnp.where(tried.is_too_long, search.length, search.too_long),
        curvature=jnp.where(tried.is_resolved, curvature, search.curvature),
        curvature_length=jnp.where(tried.is_resolved, search.length, search.curvature_length),
        unchecked_curvature=jnp.where(is_first_unchecked, curvature, unchecked),
        on_plateau=jnp.where(tried.is_too_long, search.on_plateau, is_level),
        has_met_wall=search.has_met_wall | _is_wall(rounding, read, tried),
        nonsmooth=search.nonsmooth | tried.trend.is_kinked | is_cliff,
    )


def _shape(rounding: Rounding, read: Reading, tried: _Try) -> Array:
    """By the last try."""
    # Noise in the gradient gives a curvature too, but another at each length.
    is_mere_noise = tried.is_noise & ~tried.trend.is_steady & rounding.is_noisy
    is_concave = read.known_sy - read.sy >= read.new_sy
    is_quartic = tried.trend.is_quartic & (read.misfit > read.allowed_misfit)
    least_slope = ALLOWED * rounding.in_slopes + rounding.if_cancelled + rounding.true_noise
    has_slope = jnp.minimum(jnp.abs(read.slope), read.new_slope) > tried.share * least_slope
    # Beyond zero only a slope tells of x, and only if the probe has kept to the valley's floor.
    has_strayed = ~tried.is_nearby & ((read.known_sy > jnp.abs(read.sy)) | ~has_slope)
    is_lost = (read.slope == 0) & (read.sy == 0) & (tried.share < _SHORT_SHARE)  # in rounding x
    return first_true(
        (tried.is_parabola & ~(is_mere_noise | is_concave | is_quartic), Shape.PARABOLA),
        (~tried.is_accepted & (~read.is_finite | has_strayed | is_lost), Shape.LEVEL),
        (has_slope, Shape.VALLEY),
        (read.known_sy <= _WALL_SHARE * jnp.abs(read.sy), Shape.WALL),
        otherwise=Shape.TANGENT,
    )


def _is_nonsmooth(
    search: Search, rounding: Rounding, read: Reading, tried: _Try, shape: Array, eps: float
) -> Array:
    """Whether a try met a kink, a cliff or NaN, and the last has not explained that away."""
    # A kink passes for a parabola in the end, once the probe is so short that f cannot show it.
    is_visible = read.sy - read.known_sy >= 2 * ALLOWED * rounding.in_values
    is_smooth = tried.is_accepted & (is_visible | tried.trend.is_steady)
    # A kink is new to the first probe that crosses it.
    is_smooth |= shape == int(Shape.TANGENT)
    is_smooth |= _is_long_chord(read)
    # Far away, neither NaN nor a change within rounding says anything of x.
    is_far = (tried.share >= _SHORT_SHARE) & (search.too_short > -jnp.inf)
    is_clear = jnp.abs(read.sy) >= rounding.clear_in_slopes
    is_smooth |= is_far & ~(is_clear | (jnp.abs(read.change) >= rounding.clear_in_values))
    # Nor does the edge of a plateau, if f was level over a move that x did not lose to rounding.
    shortest = math.log(ALLOWED * eps / first_share(eps))
    is_smooth |= (
        search.on_plateau & (search.too_short > shortest) & (read.slope == 0) & read.is_finite
    )
    return ~is_smooth & (search.nonsmooth | ~read.is_finite)


def _is_long_chord(read: Reading) -> Array:
    """The try moves some unknown by a hundredth, with |Δf| + |sᵀy| < Σsᵢ²·Hᵢᵢ/100.

    A symmetry that hardly moves the probe's own unknown takes the others far, along a curve that
    bends from try to try. A kink at x would have made the search shorten.
    """
    is_flat = jnp.abs(read.change) + jnp.abs(read.sy) < _CHORD * read.diagonal_sy
    return is_flat & (read.share_moved >= _CHORD)


def _with_noise(
    search: Search, rounding: Rounding, jump: Array, is_noise: Array
) -> tuple[Search, Rounding]:
    """What looked like the end of the parabola, or a kink, may have been noise found only now."""
    louder = rounding.with_noise(jnp.where(is_noise, jump, 0))
    is_news = louder.is_noisy & (louder.noise > 2 * rounding.noise)
    return search._replace(
        too_long=jnp.where(is_news, jnp.inf, search.too_long),
        curvature=jnp.where(is_news, jnp.nan, search.curvature),
        unchecked_curvature=jnp.where(is_news, jnp.nan, search.unchecked_curvature),
        nonsmooth=search.nonsmooth & ~is_news,
    ), louder


def _trend(
    search: Search, read: Reading, resolved: Array, share: Array, rounding: Rounding
) -> _Trend:
    curvature = jnp.where(read.is_clipped, jnp.nan, jnp.log(read.new_sy) - 2 * search.length)
    rise, lengthening = curvature - search.curvature, search.length - search.curvature_length
    could_have_cancelled = read.new_sy < share * rounding.if_cancelled
    is_kinked = resolved & (rise * lengthening < -_KINK_POWER * lengthening**2)
    # Two lengths that round to the same move would pass for a kink.
    is_distinct = share * jnp.abs(lengthening) > ALLOWED * rounding.eps
    difference = jnp.fmin(jnp.abs(rise), jnp.abs(curvature - search.unchecked_curvature))
    is_doubtful = could_have_cancelled & (share >= _SHORT_SHARE)
    is_same = difference < jnp.where(is_doubtful, _SURELY_SAME, _SAME_CURVATURE)
    return _Trend(
        curvature=curvature,
        is_steady=is_same & (jnp.abs(lengthening) > _SAME_CURVATURE) & ~is_kinked,
        is_kinked=is_kinked & is_distinct & ~could_have_cancelled,
        is_quartic=resolved & (rise * lengthening > _KINK_POWER * lengthening**2),
    )


def _growth(search: Search, read: Reading, too_long: Array, aim: Array, to_zero: float) -> Array:
    """Bisect a bracket. With none, go where a parabola would have sᵀy = 4·aim."""
    wanted = _DOUBLING + (jnp.log(aim) - jnp.log(read.new_sy)) / 2
    shorter = jnp.clip(jnp.where(read.is_finite, wanted, -jnp.inf), -_MOST_CHANGE, -2 * _DOUBLING)
    longer = jnp.clip(wanted, _DOUBLING, _MOST_CHANGE)
    # Look between here and zero before looking beyond.
    left = to_zero - search.length
    longer = jnp.where(left > _SAME_LENGTH, jnp.minimum(longer, left), longer)
    between = (search.too_short + search.too_long) / 2 - search.length
    return jnp.where(search.is_bracketed, between, jnp.where(too_long, shorter, longer))


def _room(read: Reading, rounding: Rounding) -> Array:
    """How much longer the probe can be until eps²·Σsᵢ²·Hᵢᵢ = 100·`in_gradient`."""
    return jnp.log(_FARTHEST * rounding.in_gradient / read.diagonal_sy) / 2 - jnp.log(rounding.eps)


def _is_exhausted(search: Search, read: Reading) -> Array:
    """Whether the bracket is narrower than a doubling, or the tries are used up.

    A narrow well may lie at the very edge of a plateau, unless the rise there is only a tangent's.
    """
    is_narrow = search.too_long - search.too_short < _DOUBLING - _SAME_LENGTH
    seeks_edge = search.seeks_edge & search.on_plateau & search.has_left_parabola
    is_tangent = (read.known_sy > _TANGENT_SHARE * read.sy) & (search.length == search.too_long)
    most = jnp.where(seeks_edge, _MOST_TRIES_ON_A_PLATEAU, _MOST_TRIES)
    return (is_narrow & (~seeks_edge | is_tangent)) | (search.tries >= most)
