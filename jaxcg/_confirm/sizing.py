"""The size of each of many unknowns, from a few probes that move them all at once.

A size is the move that raises f by a given amount, so this is Ruiz's equilibration of the Hessian
with one product for each round. The sizes give a diagonal D that stands in for the Hessian.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import vectors
from jaxcg._arrays.box import without
from jaxcg._arrays.patternless import patternless
from jaxcg._arrays.vectors import Vector, dot, entrywise, select
from jaxcg._confirm.candidate import Candidate, Sample, share_moved
from jaxcg._confirm.rounding import ALLOWED, Rounding, could_be_noise, step_rtol

# The first probes replace the sizes, each halving the orders of magnitude by which coupling can
# hide one. The rest are averaged.
_REPLACING_PROBES, _RESIZING_PROBES = 4, 7
# Then one move is made twice, the second time this much shorter, to see where f is no parabola.
SIZING_PROBES, _SHORTER = _RESIZING_PROBES + 2, 1 / 8
# An unknown along which it is none, as on a tail or a plateau, gets at most this share of itself.
_OFF_PARABOLA_SHARE = 0.03
# If the mean square of the unknowns' departures from it is above this, all are shortened.
_MOST_DEPARTURE = 0.03
_SHRINK_AT_A_WALL = 1e-2
# The sᵀy of a full probe, over the rounding and over the noise. Less spoils conjugacy.
_OVER_ROUNDING, _OVER_NOISE = 1e4, 100
# A large f would then make probes leave the parabola. So they move x by at most half the step of a
# central difference, as long as sᵀy is so many times the rounding in g and this share of |f|.
_LEAST_OVER_GRADIENT, _LEAST_OF_F = 300, 1e-10
# Rounding x is not worth resolving below this share of its tolerance.
_FINEST = 1e-4
# A parabola is trusted over this share of an unknown, or so many times its size if that is more.
_TRUSTED_SHARE, _TRUSTED_SIZES = 0.3, 10


class Sizing(NamedTuple):
    """What its probes have measured."""

    sizes: Vector  # 0 for an unknown that stays where it is
    rounding: Rounding
    full_sy: Array  # of a probe that moves every unknown by its size
    first_sy: Array  # of the first probe that met no NaN
    misfit: Array  # Δf - gᵀs - sᵀy/2 of the last
    has_wrong_slope: Array  # whether the values of f contradict its gradient

    @classmethod
    def begin(cls, at: Candidate) -> "Sizing":
        zero = jnp.zeros_like(at.magnitude)
        return cls(
            sizes=entrywise(jnp.abs, at.first_moves()),
            rounding=at.first_rounding(),
            full_sy=_full_sy(at.first_rounding()),
            first_sy=zero,
            misfit=zero,
            has_wrong_slope=jnp.array(False),
        )

    def in_sizes(self, move: Vector) -> Vector:
        return entrywise(lambda d, size: jnp.where(size > 0, d / size, 0), move, self.sizes)

    def diagonal_sy(self, move: Vector) -> Array:
        """sᵀDs."""
        relative = self.in_sizes(move)
        return dot(relative, relative) * (self.full_sy / vectors.size(move))

    def preconditioned(self, gradient: Vector) -> Vector:
        """D⁻¹g."""
        unit = vectors.size(gradient) / self.full_sy
        return vectors.times(self.sizes, vectors.scale(unit, vectors.times(self.sizes, gradient)))

    def reach(self, at: Candidate, direction: Vector, own_share: float = _TRUSTED_SHARE) -> Array:
        """The largest multiple of it over which a parabola is trusted."""

        def share(d: Array, own: Array, size: Array) -> Array:
            return d / jnp.maximum(own_share * own, _TRUSTED_SIZES * size)

        return 1 / vectors.max_norm(entrywise(share, direction, at.sizes, self.sizes))

    def off_parabola(self, at: Candidate) -> Vector:
        """x, where f is no parabola or has ceased to read an unknown that grew; 0 elsewhere."""

        def part(x: Array, size: Array, own: Array, start_size: Array) -> Array:
            is_lost = (size == 0) & (own > start_size)
            return jnp.where(is_lost | (size == _OFF_PARABOLA_SHARE * own), x, 0)

        off_bounds = without(at.box and at.box.touching(at.x), at.x)
        return entrywise(part, off_bounds, self.sizes, at.sizes, at.start_sizes)

    def patternless_move(self, at: Candidate, probes: Array) -> Vector:
        """While sizes are measured, a long move of an unknown that has grown goes away from zero.

        It may be on a plateau, and the wall on the inner side would shrink its size to nothing.
        """

        def move(size: Array, number: Array, x: Array, start_size: Array) -> Array:
            is_long = (size > _TRUSTED_SHARE * jnp.abs(x)) & (jnp.abs(x) > start_size)
            goes_outwards = is_long & (probes < SIZING_PROBES)
            return size * jnp.where(goes_outwards, jnp.copysign(number, x), number)

        numbers = patternless(self.sizes, probes)
        return at.with_room(entrywise(move, self.sizes, numbers, at.x, at.start_sizes))

    def off_bounds(self, at: Candidate, sample: Sample) -> "Sizing":
        """An unknown whose probe meets a bound is frozen, since clipping spoils conjugacy."""
        met = at.box and at.box.touching(vectors.add(at.x, 1, sample.asked))
        return self._replace(sizes=without(met, self.sizes))

    def with_noise(self, at: Candidate, sample: Sample) -> "Sizing":
        """|misfit| > |sᵀy| is noise if small enough, since no convex or concave f allows it."""
        _, sy, misfit = _secant(at, sample)
        jump, moved = jnp.abs(misfit), share_moved(sample.moved, at.x, at.start_sizes)
        is_noise = (jump > jnp.abs(sy)) & could_be_noise(jump, at.magnitude, at.fallen, moved)
        return self._replace(rounding=self.rounding.with_noise(jnp.where(is_noise, jump, 0)))

    def tell(
        self, at: Candidate, sample: Sample, probes: Array, last_gradient: Vector
    ) -> tuple["Sizing", Vector]:
        """Learn from this many probes, and give the next. `last_gradient` is of the one before."""
        s, (y, sy, misfit) = sample.moved, _secant(at, sample)
        last_y = vectors.subtract(at.free(last_gradient), at.free(at.gradient))
        is_finite, is_resizing = jnp.isfinite(misfit), probes <= _RESIZING_PROBES
        rounding = self._measured_rounding(at, sample, y)
        rounding = select(is_resizing & is_finite, rounding, self.rounding)
        sizing = self._replace(
            rounding=rounding,
            full_sy=_full_sy(rounding),
            first_sy=jnp.where((self.first_sy == 0) & is_finite, jnp.abs(sy), self.first_sy),
            misfit=misfit,
            has_wrong_slope=self._is_wrong_slope(misfit),
        )
        sizes = select(is_resizing, sizing._resized(at, s, y, probes, is_finite), self.sizes)
        sizing = sizing._replace(sizes=sizes)
        sizing = select(probes == SIZING_PROBES, sizing._within_parabola(at, last_y, y), sizing)
        repeats = probes == SIZING_PROBES - 1
        move = select(repeats, vectors.scale(_SHORTER, s), sizing.patternless_move(at, probes))
        return sizing, move

    def _measured_rounding(self, at: Candidate, sample: Sample, y: Vector) -> Rounding:
        rounding = self.with_noise(at, sample).rounding
        # Coupling and walls can only inflate the estimate, so the least is kept.
        old, new = rounding.second_order, _second_order(at, sample.moved, y)
        return rounding._replace(second_order=jnp.where((old > 0) & (old < new), old, new))

    def _resized(
        self, at: Candidate, s: Vector, y: Vector, probes: Array, is_finite: Array
    ) -> Vector:
        """In the end an unknown that f does not read gets the size 0."""
        each = self.full_sy / vectors.size(s)
        weight = 1 / jnp.maximum(probes - _REPLACING_PROBES, 1).astype(each.dtype)

        def resize(size: Array, s: Array, y: Array, g: Array) -> Array:
            effect, part = jnp.abs(y) + ALLOWED * at.eps * jnp.abs(g), weight.astype(s.dtype)
            excess = jnp.abs(size / s) * (size * effect / each.astype(s.dtype))
            new = size / jnp.sqrt(1 - part + part * excess)
            new = jnp.where((s != 0) & (excess > 0), new, size)
            is_unread = (probes == _RESIZING_PROBES) & (s != 0) & (effect == 0)
            return jnp.where(is_finite, jnp.where(is_unread, 0, new), _SHRINK_AT_A_WALL * size)

        return entrywise(resize, self.sizes, s, y, at.free(at.gradient))

    def _within_parabola(self, at: Candidate, long_y: Vector, short_y: Vector) -> "Sizing":
        """An unknown departs from it by sizeᵢ·|long yᵢ - 8·short yᵢ| over sᵀy/n, up to 1."""
        rounding, n = self.rounding, vectors.size(long_y)
        each = self.full_sy / n

        def departure(size: Array, long: Array, short: Array) -> Array:
            return jnp.fmin(size * jnp.abs(long - short / _SHORTER) / each.astype(size.dtype), 1)

        def unless_faint(
            departure: Array, size: Array, own: Array, long: Array, short: Array
        ) -> Array:
            # Far out on a plateau a size outgrows its unknown before y can show a departure.
            is_bent = jnp.abs(long - short / _SHORTER) > jnp.abs(long)
            return jnp.where(is_bent & (size > _TRUSTED_SHARE * own), 1, departure)

        def cut_back(size: Array, departure: Array, own: Array, g: Array) -> Array:
            # A steep unknown is on no tail, and may have far to go from a start near zero.
            by_slope = each.astype(size.dtype) / jnp.abs(g)
            most = jnp.maximum(_OFF_PARABOLA_SHARE * own, jnp.where(by_slope < size, by_slope, 0))
            return jnp.where(departure < 1, size, jnp.minimum(size, most))

        departures = entrywise(departure, self.sizes, long_y, short_y)
        least = _LEAST_OVER_GRADIENT * rounding.in_gradient + _OVER_NOISE * rounding.true_noise
        shortens = dot(departures, departures) > _MOST_DEPARTURE * n
        shortens &= _SHORTER**2 * self.full_sy > least
        shortening = jnp.where(shortens, _SHORTER, jnp.ones_like(each))
        sizes = vectors.scale(shortening, self.sizes)
        departures = entrywise(unless_faint, departures, sizes, at.sizes, long_y, short_y)
        sizes = entrywise(cut_back, sizes, departures, at.sizes, at.free(at.gradient))
        return self._replace(sizes=sizes, full_sy=shortening**2 * self.full_sy)

    def _is_wrong_slope(self, short_misfit: Array) -> Array:
        """8·short misfit = long misfit to a fifth, which no noise or cubic term would give.

        It counts above sᵀy/(4√n), where it could hide a fall of a sixteenth of a full probe's sᵀy.
        """
        long = jnp.abs(self.misfit)
        least = self.full_sy / (4 * vectors.size(self.sizes) ** 0.5)
        least += 2 * ALLOWED * self.rounding.in_values
        return (jnp.abs(short_misfit / _SHORTER - self.misfit) < long / 5) & (long > least)


def _secant(at: Candidate, sample: Sample) -> tuple[Vector, Array, Array]:
    """From x to a probe: y, sᵀy and the misfit Δf - gᵀs - sᵀy/2."""
    s, g = sample.moved, at.free(at.gradient)
    y = vectors.subtract(at.free(sample.gradient), g)
    sy = dot(s, y)
    return y, sy, sample.change - dot(g, s) - sy / 2


def _full_sy(rounding: Rounding) -> Array:
    limits = jnp.finfo(rounding.eps.dtype)
    finest = (_FINEST * step_rtol(float(limits.eps))) ** 2 * rounding.second_order
    wanted = _OVER_ROUNDING * (rounding.in_slopes + finest)
    most = jnp.cbrt(rounding.eps) ** 2 / 4 * rounding.second_order
    most += _LEAST_OVER_GRADIENT * rounding.in_gradient + _LEAST_OF_F * rounding.terms
    least = _OVER_NOISE * rounding.true_noise + _OVER_ROUNDING * limits.tiny / limits.eps
    return jnp.minimum(wanted, most) + least


def _second_order(at: Candidate, s: Vector, y: Vector) -> Array:
    """Σxᵢ²·Hᵢᵢ, with |yᵢ/sᵢ| for Hᵢᵢ.

    An unknown that heads for zero never settles by its own size, so a little of its start is added.
    """

    def term(s: Array, y: Array, x: Array, start_size: Array) -> Array:
        size = jnp.abs(x) + step_rtol(at.eps) * start_size
        return jnp.where(s == 0, 0, jnp.abs(y * size * (size / s)))

    terms = vectors.to_real(entrywise(term, s, y, at.x, at.start_sizes))
    return vectors.total(s, map(jnp.sum, terms))
