"""The penalties ρ. Too low, and λ converges slowly; too high, and rounding hides λ and f."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcg._arrays.dense import MOST_DENSE
from jaxcg._constraints.context import Context
from jaxcg._constraints.state import Outer
from jaxcg._constraints.survey import Survey

# A violation of a constraint's whole size costs so many times what f can gain.
_OVER_F = 100
# That makes L about 100n times steeper across the constraints than along them. Without a dense
# matrix that is too much, so it then costs what so many of the unknowns can gain.
_OVER_ONE_UNKNOWN = 500
_GROWTH = 10
# They are too high once those that suit have fallen to eps to this power of what they were.
_STIFF_POWER = 0.3
# A multiplier that is so many times what f's slope could balance is only rounding times ρ.
_MOST_FORCE = 1e3


def suited_to(survey: Survey) -> Array:
    over_f = jnp.where(survey.unknowns > MOST_DENSE, _OVER_ONE_UNKNOWN / survey.unknowns, _OVER_F)
    return _in_range(over_f * survey.fun_size / survey.sizes / survey.sizes)


def raised(outer: Outer, chosen: Any) -> Outer:
    """Tenfold, for the constraints that are chosen."""
    return scaled(outer, jnp.where(chosen, _GROWTH, jnp.ones_like(outer.terms.penalties)))


def scaled(outer: Outer, factor: Array | float) -> Outer:
    return _with(outer, factor * outer.terms.penalties)


def at_least_suited(outer: Outer) -> Outer:
    """f may have had little slope at the start, and have much where the last survey was."""
    suited = suited_to(outer.survey)
    outer = outer._replace(suited=jnp.maximum(outer.suited, suited))
    return _with(outer, jnp.maximum(outer.terms.penalties, suited))


def afresh(outer: Outer) -> Outer:
    """As if the last survey were of the start; a hundred times higher for each search so far."""
    growth = _GROWTH ** (2 * outer.seeks.astype(outer.suited.dtype))
    suited = suited_to(outer.survey)
    return _with(outer._replace(suited=suited), growth * suited)


def evened(outer: Outer) -> Outer:
    """For a seek, in which the constraints weigh alike, each over its own size."""
    survey = outer.survey
    sizes = jnp.where(survey.reach > 0, survey.reach, survey.sizes)
    return _with(outer, jnp.max(outer.terms.penalties * sizes * sizes) / sizes / sizes)


def are_too_high(context: Context, outer: Outer) -> Array:
    """Whether an active constraint now calls for far less than it did.

    That happens after a start at which f was far steeper, or the unknowns far smaller.
    """
    survey = outer.survey
    is_active = (survey.margin <= context.eps**0.5 * survey.reach) & (survey.reach > 0)
    is_too_high = suited_to(survey) < context.eps**_STIFF_POWER * outer.suited
    return (survey.fun_reach > 0) & jnp.any(is_active & is_too_high)


def eased(outer: Outer) -> Outer:
    """In step with what the last survey calls for."""
    survey, multipliers = outer.survey, outer.terms.multipliers
    is_sound = jnp.abs(multipliers) * survey.sizes <= _MOST_FORCE * survey.fun_size
    terms = outer.terms._replace(multipliers=jnp.where(is_sound, multipliers, 0))
    suited = jnp.minimum(suited_to(survey), outer.suited)
    return scaled(outer._replace(terms=terms, suited=suited), suited / outer.suited)


def _with(outer: Outer, penalties: Array) -> Outer:
    return outer._replace(terms=outer.terms._replace(penalties=_in_range(penalties)))


def _in_range(penalties: Array) -> Array:
    limits = jnp.finfo(penalties.dtype)
    return jnp.clip(penalties, float(limits.tiny), float(limits.max * limits.eps))
