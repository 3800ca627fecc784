"""A way down from a stationary point that SQP could not confirm.

The rounds would confirm a minimum of L, which can hide two kinds of saddle: an inflection that has
been reached to many digits, and a fall on only the feasible side of a constraint that bears no
force. So they start from a lower point along the softest direction, if either end of that is one.
"""

import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from jaxcg._arrays.vectors import select
from jaxcg._constraints.context import Context
from jaxcg._constraints.sqp.confirmation import mixed_tangent
from jaxcg._constraints.sqp.search import relative_length
from jaxcg._constraints.sqp.state import State
from jaxcg._constraints.sqp.step import Linearisation
from jaxcg._constraints.survey import Values

EVALUATIONS = 2
# A probe goes this share of the extent, or until f should fall by 1/eps to this power of roundings.
_SHARE_OF_EXTENT, _FALL_POWER = 0.05, 1 / 3
_ROUNDINGS = 16  # in a clear fall


def probes(context: Context, state: State) -> list[ArrayTree]:
    """Without negative curvature any mixture of tangents will do, since flat ones are longest."""
    here, downhill = state.here, state.newton.negative_curvature
    mixed = mixed_tangent(here, state.step, state.factor)[0]
    curves_down = jnp.any(downhill != 0)
    direction = jnp.where(curves_down, downhill, mixed)
    # An unknown that has always been zero may have far too small an extent.
    clear_fall = context.eps**-_FALL_POWER * state.merit.rounding
    least = jnp.where(curves_down, (2 * clear_fall) ** 0.5, 0)
    move = jnp.maximum(_SHARE_OF_EXTENT / relative_length(here, direction), least) * direction
    move = jnp.where(jnp.isfinite(move), move, 0)
    return [context.tree(here.within_bounds(here.x + sign * move)) for sign in (1, -1)]


def lowest(context: Context, state: State, found: list[Values]) -> ArrayTree:
    """The probe at which the Lagrangian is clearly lower, or else the point that was meant."""
    x, least = state.onward, -_ROUNDINGS * state.merit.rounding
    for probe in found:
        rise = _rise(context, state, Linearisation.of(context, probe, state.here.jacobian))
        x, least = select(rise < least, (probe.x, rise), (x, least))
    return x


def _rise(context: Context, state: State, there: Linearisation) -> Array:
    """It is infinite if the move leaves the linearised constraints."""
    here, forces = state.here, jnp.where(state.here.is_bound, 0, state.step.multipliers)
    is_allowed = here.allows(there.x - here.x, context.eps**0.5)
    rise = there.fun - here.fun + jnp.sum(forces * (there.values - here.values))
    return jnp.where(is_allowed & jnp.isfinite(rise), rise, jnp.inf)
