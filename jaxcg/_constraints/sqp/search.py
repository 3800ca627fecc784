"""Backtracking on the merit function f + Σ wᵢ·violationᵢ (Nocedal and Wright, §18.3).

Curved constraints can spoil a good step, which is the Maratos effect. The search then follows the
arc x + αs + α²·correction, which bends back towards them (§15.6).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._arrays.vectors import matmul
from jaxcg._constraints.sqp.step import Linearisation, Step

_ARMIJO = 1e-4
_WEIGHT_OVER_MULTIPLIER = 1.2
_MOST_EXTENTS = 10  # that a trial may move an unknown by
_SHORTEST_SHARE, _LONGEST_SHARE = 0.1, 0.5  # of the last trial
_MOST_TRIALS = 20
_ROUNDINGS = 4  # by which the merit may rise


class Merit(NamedTuple):
    weights: Array
    predicted_reduction: Array  # by a whole step, to first order
    rounding: Array

    @classmethod
    def of(cls, here: Linearisation, step: Step, last_weights: Array, eps: float) -> "Merit":
        """The weights are Powell's: above the multipliers, and falling only halfway to them."""
        least = jnp.where(here.is_bound, 0, _WEIGHT_OVER_MULTIPLIER * jnp.abs(step.multipliers))
        weights = jnp.maximum(least, (least + last_weights) / 2)
        now = here.violations(here.values)
        mended = now - here.violations(here.values + here.changes(step.s))
        of_violated = jnp.where(now > 0, weights * here.magnitudes(jnp.abs(here.x)), 0)
        return cls(
            weights=weights,
            predicted_reduction=jnp.sum(weights * mended) - jnp.sum(here.gradient * step.s),
            rounding=rounding_in_f(here, step, eps) + eps * jnp.sum(of_violated),
        )

    def rise(self, here: Linearisation, fun: Array, values: Array) -> Array:
        added = here.violations(values) - here.violations(here.values)
        return fun - here.fun + jnp.sum(self.weights * added)


def effect_of_x(here: Linearisation, step: Step) -> Array:
    """Σ|xⱼ|·|its slopes in f and in λᵀc|: a size for f that a constant in f does not change."""
    forces = jnp.where(here.is_bound, 0, jnp.abs(step.multipliers))
    of_rows = jnp.sum(forces * here.magnitudes(jnp.abs(here.x)))
    return jnp.sum(jnp.abs(here.gradient * here.x)) + of_rows


def rounding_in_f(here: Linearisation, step: Step, eps: float) -> Array:
    return eps * (jnp.abs(here.fun) + effect_of_x(here, step))


def relative_length(here: Linearisation, s: Array) -> Array:
    """The largest move of an unknown, over its extent."""
    return jnp.max(jnp.abs(s) / here.extent)


class Search(NamedTuple):
    length: Array  # α
    correction: Array  # whitened
    trials: Array
    is_accepted: Array

    @classmethod
    def first(cls, here: Linearisation, step: Step) -> "Search":
        return cls(
            length=jnp.minimum(_MOST_EXTENTS / relative_length(here, step.s), 1),
            correction=jnp.zeros_like(step.p),
            trials=jnp.int32(0),
            is_accepted=jnp.array(False),
        )

    @property
    def has_failed(self) -> Array:
        return ~self.is_accepted & (self.trials >= _MOST_TRIALS)

    def point(self, here: Linearisation, step: Step, factor: Array) -> Array:
        """The one to try. It is exactly on the bounds that it is meant to be on."""
        n, length = here.x.size, self.length
        sides, lower, upper = step.sides[-n:], here.lower[-n:], here.upper[-n:]
        bend = jnp.where(sides == 0, matmul(factor, self.correction), 0)
        x = here.within_bounds(here.x + length * (step.s + length * bend))
        return jnp.where((length == 1) & (sides != 0), jnp.where(sides > 0, lower, upper), x)

    def after(
        self, here: Linearisation, step: Step, merit: Merit, trial: Linearisation, eps: float
    ) -> "Search":
        """The Jacobian of the `trial` is not read."""
        length, fall = self.length, self.length * merit.predicted_reduction
        rise = merit.rise(here, trial.fun, trial.values)
        allowed = _ROUNDINGS * merit.rounding - _ARMIJO * fall
        is_finite = jnp.isfinite(rise) & jnp.all(jnp.isfinite(trial.gradient))
        # Values cannot judge a step as short as that, if terms of f cancel.
        is_short = relative_length(here, step.s) <= eps**0.5
        is_accepted = is_finite & ((rise <= allowed) | is_short)

        linear = here.values + length * here.changes(step.s)
        errors = jnp.where(here.is_bound, 0, trial.values - linear)
        correction = -step.basis.move(errors) / length**2
        if_corrected = merit.rise(here, trial.fun + jnp.sum(step.multipliers * errors), linear)
        corrects = is_finite & jnp.all(self.correction == 0) & (if_corrected <= allowed)
        corrects &= length**2 * jnp.sum(correction**2) <= step.decrement
        corrects &= ~is_accepted & jnp.any(correction != 0)

        parabola = jnp.where(rise + fall > 0, fall / (2 * (rise + fall)), 1)
        shrinkage = jnp.clip(
            jnp.where(jnp.isnan(rise), 0, parabola), _SHORTEST_SHARE, _LONGEST_SHARE
        )
        return Search(
            length=jnp.where(is_accepted | corrects, length, shrinkage * length),
            correction=jnp.where(corrects, correction, self.correction),
            trials=self.trials + 1,
            is_accepted=is_accepted,
        )
