"""Newton's equations for a large problem, solved by conjugate gradients on differences.

A few probes from x would bound the reduction that is left only from below, and keep every symmetry
of x. So the descent starts from a move with no pattern, and has to undo it.

1. A few such moves measure the size of each unknown, for a diagonal preconditioner (`sizing`).
2. It descends on a gradient that is interpolated along probes far longer than rounding, so it goes
   on where a method's steps are lost in x.
3. It checks that gradient against a true one, and descends again from there, as in iterative
   refinement. Only at a check can it come to rest (`standstill`).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import control, vectors
from jaxcg._arrays.box import where
from jaxcg._arrays.scalar_packing import together
from jaxcg._arrays.vectors import Vector, dot, select
from jaxcg._confirm.candidate import Candidate, Findings, Sample
from jaxcg._confirm.rounding import ALLOWED, Rounding
from jaxcg._confirm.sizing import SIZING_PROBES, Sizing
from jaxcg._confirm.standstill import NO_GAIN, Round, Stretch

# As many as a solve has iterations by default.
MOST_PROBES = 20_000
# Shorter probes cure circling in a valley within a few times, and among kinks never.
_MOST_CIRCLES = 8
# Where f is no parabola, a descent of so many probes for each unknown has lost its way.
_LONG_PER_UNKNOWN = 10
# While f misses the parabola by this share of sᵀy, probes shrink; else they grow back.
_MISFIT, _SHRINK, _REGROWTH, _LEAST_SHARE = 0.02, 0.25, 1.2, 1e-3
# Each circle caps their share at a tenth of what it was.
_SHRINK_IF_CIRCLING = 0.1
# A step beyond its probe multiplies the error in y, so it is at most so many times as long. Where f
# is concave the probes grow instead.
_MOST_EXTRAPOLATION, _GROWTH_OFF_A_SADDLE = 10, 4
# A slope above this share of what the first probe did to it, which yet gains nothing, is a kink.
_KINK = 0.01
# A way is long if it moves an unknown by this share. Down a tail, an e-folding is usually more.
_LONG_WAY = 0.05


class _Secant(NamedTuple):
    """A probe, as seen from where the descent stands."""

    s: Vector
    y: Vector
    slope: Array  # gᵀs, with g where the descent stands
    sy: Array
    drift: Array  # the change in f from x by values, less that by slopes
    is_finite: Array


class _Step(NamedTuple):
    """Along a probe."""

    length: Array  # as a share of the probe
    travel: Array  # as a share of the trusted reach
    is_cut: Array  # whether the parabola's minimum lies beyond that
    is_refused: Array  # whether it is not taken at all, since its slope could be an error


class Descent(NamedTuple):
    """It stands at x + `displacement`."""

    sizing: Sizing
    probes: Array
    displacement: Vector
    gradient: Vector  # there; during the sizing, at the last probe
    change: Array  # in f, as the slopes add up
    drift: Array  # of the last probe
    probe_share: Array  # of the full sᵀy, that probes aim for
    length: Array  # of the probe under way, in multiples of its direction
    preconditioner_weight: Array  # of the user's, beside the sizes
    stretch: Stretch
    round: Round
    is_done: Array
    is_at_rest: Array  # whether that is why

    @classmethod
    def begin(cls, at: Candidate) -> tuple["Descent", Vector]:
        sizing, probes = Sizing.begin(at), jnp.int32(0)
        model = cls.from_sizes(at, sizing)._replace(probes=probes)
        return model, sizing.patternless_move(at, probes)

    @classmethod
    def from_sizes(cls, at: Candidate, sizing: Sizing) -> "Descent":
        """One whose sizing is over, so that the next probe is its first move."""
        zero, no = jnp.zeros_like(at.magnitude), jnp.array(False)
        return cls(
            sizing=sizing,
            probes=jnp.int32(SIZING_PROBES),
            displacement=vectors.zeros_like(sizing.sizes),
            gradient=at.free(at.gradient),
            change=zero,
            drift=zero,
            probe_share=zero + 1,
            length=zero,
            preconditioner_weight=zero,
            stretch=Stretch.first(SIZING_PROBES + 1, zero),
            round=Round.first(zero),
            is_done=no,
            is_at_rest=no,
        )

    @property
    def rounding(self) -> Rounding:
        return self.sizing.rounding

    def diagonal_sy(self, move: Vector) -> Array:
        return self.sizing.diagonal_sy(move)

    def tell(self, at: Candidate, sample: Sample) -> tuple["Descent", Vector]:
        """Learn from a probe, and give the next."""
        model = self._replace(probes=self.probes + 1)
        is_sizing = model.probes <= SIZING_PROBES
        return control.cond(
            is_sizing, lambda: model._size(at, sample), lambda: model._descend(at, sample)
        )

    def _size(self, at: Candidate, sample: Sample) -> tuple["Descent", Vector]:
        sizing, move = self.sizing.tell(at, sample, self.probes, self.gradient)
        gradient = at.free(select(self.probes == SIZING_PROBES, at.gradient, sample.gradient))
        return self._replace(sizing=sizing, gradient=gradient), move

    def _descend(self, at: Candidate, sample: Sample) -> tuple["Descent", Vector]:
        secant, sizing = self._secant(at, sample), self.sizing.with_noise(at, sample)
        model, step = self._replace(sizing=sizing)._after_probe(at, secant, sample.change)
        model = model._replace(sizing=sizing.off_bounds(at, sample))._moved(secant, step)
        model, onward = model._next_direction(at, secant, step, restarts=self.round.is_checking)
        return model, select(model.round.is_checking, model.displacement, onward)

    @property
    def _is_first_move(self) -> Array:
        return self.probes == SIZING_PROBES + 1

    def _secant(self, at: Candidate, sample: Sample) -> _Secant:
        s = vectors.subtract(sample.moved, self.displacement)
        y = vectors.subtract(at.free(sample.gradient), self.gradient)
        slope, sy = dot(self.gradient, s), dot(s, y)
        is_finite = jnp.isfinite(sample.change) & jnp.isfinite(sy)
        drift = jnp.where(is_finite, sample.change - self.change - slope - sy / 2, 0)
        return _Secant(s=s, y=y, slope=slope, sy=sy, drift=drift, is_finite=is_finite)

    def _step(self, at: Candidate, secant: _Secant, values_disagree: Array) -> _Step:
        """To the minimum of the parabola. The first move and a check are taken whole.

        Along a symmetry, the least error in the gradient would lead far away. So a step beyond the
        trusted reach is refused if its slope could be such an error, and is else cut short.
        """
        slope, sy, is_whole = secant.slope, secant.sy, self.round.is_checking
        reach = self.sizing.reach(at, secant.s)
        # Where f is concave, probes grow until they meet the reach.
        is_cut = jnp.where(sy > 0, -slope > jnp.maximum(reach, 1) * sy, reach < 2) & ~is_whole
        is_refused = is_cut & self.round.could_be_error(slope, self.diagonal_sy(secant.s))
        to_minimum = jnp.clip(-slope / sy, -1, jnp.clip(reach, 1, _MOST_EXTRAPOLATION))
        length = jnp.where((sy > 0) & ~is_whole, to_minimum, 1)
        length = jnp.where(is_refused | values_disagree, 0, length)
        travel = jnp.abs(length) / reach
        return _Step(length=length, travel=travel, is_cut=is_cut, is_refused=is_refused)

    def _after_probe(
        self, at: Candidate, secant: _Secant, measured_change: Array
    ) -> tuple["Descent", Array]:
        """The scalars after this probe, and the step to take as a share of it."""
        full_sy, reduction = self.sizing.full_sy, self._reduction(at)
        values_disagree = ~self._keeps_to_values(secant)
        step = self._step(at, secant, values_disagree)
        length = step.length
        change = self.change + jnp.where(
            length == 0, 0, length * (secant.slope + length * secant.sy / 2)
        )

        relative = self.sizing.in_sizes(secant.s)
        stretch = self.stretch.after(
            self.probes,
            change,
            distance=jnp.abs(length) * jnp.sqrt(dot(relative, relative)),
            overstated=-reduction - self.change,
            least_gain=NO_GAIN * full_sy
            + jnp.minimum(ALLOWED * self.round.last_error, self.rounding.of_x),
        )
        error = dot(secant.y, self.sizing.preconditioned(secant.y)) / 2
        error = jnp.where(self._is_first_move, jnp.inf, error)
        negligible = NO_GAIN * full_sy + self.rounding.true_noise
        is_at_rest = self.round.ends_at_rest(self.stretch, error, negligible) & ~values_disagree
        wants_check = stretch.is_at_rest | (stretch.circles > self.stretch.circles) | step.is_cut

        has_escaped = self._has_escaped(secant, measured_change)
        gives_up = (self.probes >= MOST_PROBES) | (stretch.circles >= _MOST_CIRCLES)
        gives_up |= self._needs_new_sizes(reduction)
        scalars = {
            "change": change,
            "drift": secant.drift,
            "probe_share": self._next_share(secant, stretch.circles),
            "stretch": stretch,
            "round": self.round.after(error, step.travel, wants_check, step.is_refused),
            "is_done": is_at_rest | values_disagree | has_escaped | gives_up,
            "is_at_rest": is_at_rest
            & ~has_escaped
            & self._is_borne_out(measured_change, reduction),
        }
        scalars, length = together((scalars, length))
        return self._replace(**scalars), length  # type: ignore[arg-type]

    def _needs_new_sizes(self, reduction: Array) -> Array:
        """reduction > full sᵀy, so that x is no minimum, and the descent has gone far or long."""
        has_gone_far = self.round.is_checking & self.round.has_gone_far
        is_long = self.probes > _LONG_PER_UNKNOWN * vectors.size(self.displacement)
        is_long &= (self.probe_share < 1) | (self.stretch.circles > 0)
        return (has_gone_far | is_long) & (reduction > self.sizing.full_sy)

    def _next_share(self, secant: _Secant, circles: Array) -> Array:
        allowed = _MISFIT * jnp.abs(secant.sy) + self.rounding.allowance
        is_off_parabola = jnp.abs(secant.drift - self.drift) > allowed
        share = self.probe_share * jnp.where(is_off_parabola, _SHRINK, _REGROWTH)
        return jnp.maximum(jnp.minimum(share, _SHRINK_IF_CIRCLING**circles), _LEAST_SHARE)

    def _keeps_to_values(self, secant: _Secant) -> Array:
        """|drift| ≤ full sᵀy + |sᵀy| + |Δf|/4 + rounding. A kink or a wrong gradient breaks it."""
        allowed = self.sizing.full_sy + jnp.abs(secant.sy) + jnp.abs(self.change) / 4
        return secant.is_finite & (jnp.abs(secant.drift) <= allowed + self.rounding.allowance)

    def _has_escaped(self, secant: _Secant, measured_change: Array) -> Array:
        """sᵀy ≤ 0, and the probe is clearly lower than twice what the descent had reached."""
        is_hidden = jnp.abs(secant.drift) <= self.rounding.allowance
        change = jnp.where(is_hidden, measured_change - secant.drift, measured_change)
        is_lower = change < 2 * jnp.minimum(self.change, 0) - self.rounding.clear_in_slopes
        return secant.is_finite & (secant.sy <= 0) & is_lower

    def _is_borne_out(self, measured_change: Array, reduction: Array) -> Array:
        """Δf ≤ -reduction/2 + rounding, where the descent stands. A wrong gradient fails this."""
        in_slope = jnp.sqrt(self.rounding.in_gradient * self.diagonal_sy(self.displacement))
        hidden = self.rounding.allowance + in_slope + NO_GAIN * self.sizing.full_sy
        return measured_change <= hidden - reduction / 2

    def _where_sized(self, vector: Vector) -> Vector:
        return where(self.sizing.sizes, vector, vectors.zeros_like(vector))

    def _moved(self, secant: _Secant, step: Array) -> "Descent":
        here = self.displacement, self.gradient
        there = vectors.add(here[0], step, secant.s), vectors.add(here[1], step, secant.y)
        displacement, gradient = select(step == 0, here, there)
        displacement = select(self._is_first_move, self._where_sized(displacement), displacement)
        return self._replace(displacement=displacement, gradient=gradient)

    def _ascent(self, at: Candidate, secant: _Secant) -> tuple[Vector, Array]:
        """The preconditioned gradient, and the weight in it of the user's preconditioner.

        Added to the sizes, a good one stays good and a poor one hides nothing.
        """
        ascent, weight = self.sizing.preconditioned(self.gradient), self.preconditioner_weight
        if at.preconditioner is None:
            return ascent, weight
        own = at.free(self._where_sized(at.preconditioner(self._where_sized(self.gradient))))
        weight = jnp.where(
            self._is_first_move, jnp.abs(secant.sy / dot(self.gradient, own)), weight
        )
        return vectors.add(ascent, jnp.where(jnp.isfinite(weight), weight, 0), own), weight

    def _next_direction(
        self, at: Candidate, secant: _Secant, step: Array, restarts: Array
    ) -> tuple["Descent", Vector]:
        """The next probe, along Hestenes and Stiefel's direction."""
        (ascent, weight), is_convex = self._ascent(at, secant), secant.sy > 0
        energy, full_sy = dot(self.gradient, ascent), self.sizing.full_sy
        beta = jnp.maximum(dot(ascent, secant.y) / secant.sy, 0)
        beta = jnp.where(restarts | ~is_convex, 0, beta)
        direction = vectors.subtract(vectors.scale(beta, self._where_sized(secant.s)), ascent)

        # The probe is as long as the last step, or longer so as to have its share of the full sᵀy.
        last = self.length * jnp.where(is_convex, jnp.abs(step), _GROWTH_OFF_A_SADDLE)
        last = jnp.where(restarts | (last == 0), 1, last)
        wanted = jnp.sqrt(last) * jnp.sqrt(self.probe_share * full_sy) / jnp.sqrt(energy)
        length = jnp.minimum(jnp.maximum(last, wanted), self.sizing.reach(at, direction))
        # With no gradient at all there is no direction, and nothing left to do but check.
        is_level = energy <= NO_GAIN**2 * full_sy
        model = self._replace(
            length=length,
            preconditioner_weight=weight,
            stretch=self.stretch._replace(is_at_rest=self.stretch.is_at_rest | is_level),
            round=self.round.at_energy(energy, restarts, is_level),
        )
        return model, vectors.add(self.displacement, length, direction)

    def _reduction(self, at: Candidate) -> Array:
        """The fall in f from x, by the slopes at the two ends alone."""
        return -dot(vectors.add(at.free(at.gradient), 1, self.gradient), self.displacement) / 2

    def _is_near(self, at: Candidate, reduction: Array) -> Array:
        """reduction ≤ full sᵀy/4; or none at all, if the way was long.

        A long way with any gain may lead down a tail, which is better seen from its end.
        """
        full_sy = self.sizing.full_sy
        is_long = self.sizing.reach(at, self.displacement, _LONG_WAY) < 1
        no_gain = NO_GAIN * full_sy + self.rounding.in_gradient
        no_gain += jnp.where(self.stretch.circles > 0, self.rounding.if_cancelled, 0)
        return reduction <= jnp.where(is_long, no_gain, full_sy / 4)

    def _is_smooth(self, at: Candidate, reduction: Array) -> Array:
        """Beside a kink the size of an unknown shrinks to nothing, but its slope stays."""
        slopes, sizing = vectors.absolute_dot(at.first_moves(), at.gradient), self.sizing
        allowed = sizing.full_sy + reduction / _KINK + _KINK * sizing.first_sy
        return (slopes <= allowed) & ~sizing.has_wrong_slope

    def findings(self, at: Candidate) -> Findings:
        """Where the descent came to rest is a minimum, if that is near x."""
        # It is that place which was checked, so the step is taken even if it gains nothing.
        least = jnp.where(self.is_at_rest, self.rounding.of_x, 0)
        reduction = jnp.maximum(self._reduction(at), least)
        is_minimum = self.is_at_rest & self._is_near(at, reduction) & self._is_smooth(at, reduction)
        return Findings(
            step=self.displacement,
            predicted_reduction=reduction,
            is_minimum=is_minimum,
            is_minimum_if_stalled=is_minimum,
            noise=self.rounding.true_noise,
            sizes=self.sizing.sizes,
        )
