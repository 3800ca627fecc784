"""What a step says of the point that it starts from."""

import jax.numpy as jnp
from jax import Array

from jaxcg._constraints.sqp.search import Merit, effect_of_x, relative_length
from jaxcg._constraints.sqp.step import Linearisation, Step, gaps

# A step of eps to this power, as a share of each unknown, is not worth taking.
_NEGLIGIBLE_POWER = 0.75
_TIGHT_ULPS = 8
_ROUNDINGS = 16  # below which a change in f means nothing


def is_in_newton_range(here: Linearisation, step: Step, eps: float) -> Array:
    """sᵀBs ≤ √eps of f's size, or |s| ≤ eps^¼ of the extent: Newton's method should converge."""
    is_short = relative_length(here, step.s) <= eps**0.25
    return is_short | (step.decrement <= eps**0.5 * effect_of_x(here, step))


def is_on_active_rows(here: Linearisation, step: Step, eps: float) -> Array:
    return _is_on_its_rows(here, step, _TIGHT_ULPS * eps)


def _is_on_its_rows(here: Linearisation, step: Step, share: float) -> Array:
    """Feasible and on the active constraints, to this share of their terms; and on the bounds."""
    distances = here.violations(here.values) + jnp.abs(gaps(here, step.sides))
    return jnp.all(distances <= jnp.where(here.is_bound, 0, share * here.magnitudes(here.extent)))


def is_stationary(here: Linearisation, step: Step, last_decrement: Array, eps: float) -> Array:
    """The step is negligible; or it is tiny, and so much noise that it has not even halved."""
    sizes, effect = jnp.maximum(jnp.abs(here.x), eps * here.extent), effect_of_x(here, step)
    is_negligible = jnp.all(jnp.abs(step.s) <= eps**_NEGLIGIBLE_POWER * sizes)
    is_tiny = (relative_length(here, step.s) <= eps**0.5) | (step.decrement <= eps**1.25 * effect)
    is_noise = is_tiny & (4 * step.decrement >= last_decrement)
    # This is what reaching the active rows does to f. At a cusp it is large, though s is tiny.
    price = jnp.abs(jnp.sum(here.gradient * step.s) + step.decrement)
    is_noise &= price <= _ROUNDINGS * eps * effect + step.decrement
    return jnp.where(
        is_noise,
        _is_on_its_rows(here, step, eps**_NEGLIGIBLE_POWER),
        is_negligible & is_on_active_rows(here, step, eps),
    )


def is_useless(here: Linearisation, step: Step, merit: Merit, eps: float) -> Array:
    """It leads uphill, or leaves a violation and goes nowhere."""
    is_stuck = relative_length(here, step.s) <= eps**_NEGLIGIBLE_POWER
    is_stuck &= ~here.allows(step.s, eps**_NEGLIGIBLE_POWER)
    descends = merit.predicted_reduction >= -_ROUNDINGS * merit.rounding
    return is_stuck | ~descends | ~jnp.isfinite(step.decrement + merit.rounding)
