"""When Newton's step is too small to matter. No test depends on the units of f or of x.

Below, δ is the reduction in f that the step predicts.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._confirm.rounding import ALLOWED, Rounding, step_rtol

# The step is still taken, and about squares the error. So before it δ may be this much larger.
BEFORE_NEWTON = 10
# A minimum has not been found while the step would move an unknown by more than this share of it.
# Without this, points part of the way down a curved valley pass.
_LOCATED = 3e-3
# Nor has it while the noise leaves an unknown looser than this share of its size.
_VAGUE = 0.02
# Noise in the gradient too would seldom let δ fall to this share of it.
_FAR_BELOW_NOISE = 1e-3
# Nor while a valley may take this share off f. In float32, NIST's MGH10 passes all else.
_VALLEY_SHARE = 0.01


class NewtonStep(NamedTuple):
    """What the tests go by."""

    predicted_reduction: Array
    share_moved: Array  # max |stepᵢ|/|xᵢ|, with a least size for an unknown near zero
    noise_spread: Array  # the largest share of its size that an unknown can move within the noise
    valley_gain: Array  # the fall in f, should the slope of a valley last for a whole unknown
    is_within_probes: Array  # whether it is no longer than the probes that measured the Hessian
    has_long_parabola: Array  # whether every probe had room between rounding and leaving it


def is_negligible(step: NewtonStep, rounding: Rounding, eps: float) -> Array:
    """Whether the solve may end with this step."""
    by_noise = _is_within_noise(step, rounding) & _is_located(step)
    by_x = _is_small_in_x(step, eps) & ~_is_in_a_valley(step, rounding)
    small = by_x | _is_small_in_f(step, rounding, eps) | by_noise
    return small & ~_is_vague(step, rounding)


def is_out_of_reach(step: NewtonStep, rounding: Rounding) -> Array:
    """Whether rounding or noise can be why such steps have stopped gaining."""
    lost = is_lost_in_rounding(step, rounding) & ~_is_in_a_valley(step, rounding)
    lost |= _is_all_rounding(step, rounding)
    return (lost | _is_within_noise(step, rounding)) & ~_is_vague(step, rounding)


def _is_small_in_x(step: NewtonStep, eps: float) -> Array:
    """|stepᵢ| ≤ rtol·|xᵢ| for all i, over a distance that the probes have covered.

    Beside a large offset in x, even so small a step can leave the parabola.
    """
    return (step.share_moved <= step_rtol(eps)) & step.is_within_probes


def _is_small_in_f(step: NewtonStep, rounding: Rounding, eps: float) -> Array:
    """δ ≤ 10·rtol²·scale + eps²·|f|. It serves unknowns near zero, which never pass by x."""
    tolerance = BEFORE_NEWTON * step_rtol(eps) ** 2 * rounding.scale
    return step.predicted_reduction <= tolerance + eps**2 * rounding.magnitude


def _is_located(step: NewtonStep) -> Array:
    return step.share_moved <= _LOCATED


def _is_in_a_valley(step: NewtonStep, rounding: Rounding) -> Array:
    """valley gain > |f|/100 and δ < |f|/2: a valley that curves makes Newton's step far too short.

    With more noise than rounding in residuals explains, its slope may be noise too.
    """
    is_slope_sound = ~rounding.is_noisier_than_residuals
    is_steep = step.valley_gain > _VALLEY_SHARE * rounding.magnitude
    # A slope that would take all of f within a few ulps of x is that of a flat bottom's side.
    is_steep &= ALLOWED * rounding.eps * step.valley_gain < rounding.magnitude
    return is_steep & (step.predicted_reduction < rounding.magnitude / 2) & is_slope_sound


def _is_vague(step: NewtonStep, rounding: Rounding) -> Array:
    """Noise leaves an unknown loose, unless it is rounding in residuals and δ is far below it.

    The slopes are then finer than the values, and the unknown may be loose by a symmetry.
    """
    is_in_values = ~rounding.is_noisier_than_residuals
    is_in_values &= step.predicted_reduction < _FAR_BELOW_NOISE * rounding.noise
    return rounding.is_noisy & (step.noise_spread > _VAGUE) & ~is_in_values


def _is_within_noise(step: NewtonStep, rounding: Rounding) -> Array:
    """δ ≤ 2·noise. A wrong gradient looks like noise too, but then longer probes do not fit."""
    within = step.predicted_reduction <= 2 * rounding.noise
    return rounding.is_noisy & within & step.has_long_parabola


def is_lost_in_rounding(step: NewtonStep, rounding: Rounding) -> Array:
    """δ is no more than a line search can miss, and the minimum is located.

    On a parabola, rounding in residuals hides no more than its own size; in a curved valley it may
    hide a long way down.
    """
    hidden = ALLOWED * rounding.in_slopes + jnp.where(
        step.has_long_parabola, rounding.of_residuals, 0
    )
    hidden += 2 * rounding.true_noise
    return _is_located(step) & (step.predicted_reduction <= hidden)


def _is_all_rounding(step: NewtonStep, rounding: Rounding) -> Array:
    """The gradient is mere rounding, or else f itself is and δ with it. The step may be long."""
    of_sums = rounding.in_gradient - rounding.of_x
    f_is_rounding = rounding.magnitude <= ALLOWED * rounding.of_x + rounding.noise
    return step.predicted_reduction <= jnp.where(f_is_rounding, rounding.allowance, of_sums)
