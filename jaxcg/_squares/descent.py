"""A run of steps: what each leaves for the next, and when they end."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._confirm.rounding import ALLOWED
from jaxcg._squares.jacobians import plain_norm
from jaxcg._squares.point import Point
from jaxcg._squares.steps import Steps

# A scale falls by at most this factor in a step, so that an unknown whose effect fades stays near.
_SCALE_MEMORY = 0.9
# Curvature that Gauss–Newton leaves out dwarfs a column if its root is so many times the norm.
_DWARFING = 3
# Steps whose gain is lost in rounding go on while each is at most this share of the last.
_SHRINKING = 0.8
# Where f is all rounding, a gain below this share of it is only luck.
_LEAST_GAIN_AT_FLOOR = 0.25


class Descent(NamedTuple):
    damping: Array
    shortening_damping: Array  # one that would have shortened the last step
    has_tried_undamped: Array  # from the point that it is at
    last_effect: Array  # ‖Js‖ of the last step
    scales: Array  # of the unknowns
    last_step: Array
    predicted_gradient: Array  # at its end, by the Jacobian at its start
    has_ended: Array
    gain_left: Array  # once it has, the share of f that an undamped step was to remove; else 1
    is_unfinished: Array  # whether the solver left a step so

    @classmethod
    def fresh(cls, x: Array, damping: Array | float) -> "Descent":
        zero, no, zeros = jnp.zeros((), x.dtype), jnp.array(False), jnp.zeros_like(x)
        return cls(
            damping=zero + damping,
            shortening_damping=zero,
            has_tried_undamped=no,
            last_effect=zero + jnp.inf,
            scales=zeros,
            last_step=zeros,
            predicted_gradient=zeros,
            has_ended=no,
            gain_left=zero + 1,
            is_unfinished=no,
        )

    def with_scales(self, point: Point, eps: float) -> tuple["Descent", Array]:
        """With those at this point. Also D for its steps, in the damping λ‖Ds‖²."""
        missed = point.missed_curvature(self.last_step, self.predicted_gradient)
        scales = jnp.maximum(jnp.maximum(point.column_norms, _SCALE_MEMORY * self.scales), missed)
        # Curvature that dwarfs its column, as x² has near zero, must be in λD² with λ as it is.
        # To raise λ for the sake of one unknown would hold back all the others.
        dwarfs = (missed > _DWARFING * point.column_norms) & (self.damping > 0)
        raised = jnp.where(dwarfs, missed / jnp.sqrt(jnp.clip(self.damping, eps, 1)), 0)
        scales_kept = jnp.where(point.is_usable, scales, self.scales)
        return self._replace(scales=scales_kept), jnp.maximum(scales, raised)

    def shortened(self) -> "Descent":
        """To try again from the point before, since J is not finite where the last step led."""
        return self._replace(damping=self.shortening_damping, has_tried_undamped=jnp.array(True))

    def after(
        self, point: Point, steps: Steps, move: Array, trials: Array, is_at_floor: Array
    ) -> "Descent":
        """Once the trials from a point are over. The move is zero if none was taken."""
        is_taken = jnp.any(move != 0)
        effect = jnp.sqrt(jnp.abs(steps.predicted_gain)) * point.norm
        is_polishing = is_taken & (trials == 1) & ~steps.is_small
        is_polishing &= effect < _SHRINKING * self.last_effect
        # Otherwise a step uphill within rounding, and the step back, could alternate for ever.
        is_clear = jnp.abs(steps.predicted_gain) > ALLOWED * point.rounding_in_f
        effect = jnp.where(is_clear, effect, jnp.minimum(effect, self.last_effect))

        has_stalled = steps.is_negligible | ~is_taken
        has_stalled |= is_at_floor & (steps.predicted_gain < _LEAST_GAIN_AT_FLOOR)
        # Damping may be all that stalled it, so it ends only once steps with none have too.
        has_ended = has_stalled & (steps.began_undamped | self.has_tried_undamped) & ~is_polishing
        residuals = point.residuals / point.unit + steps.change
        return self._replace(
            damping=jnp.where(has_stalled, 0, steps.damping),
            shortening_damping=steps.shortening_damping,
            has_tried_undamped=jnp.array(False),
            last_effect=effect,
            last_step=jnp.where(has_stalled, 0, move),
            predicted_gradient=point.jacobian.transposed(residuals / plain_norm(residuals)),
            has_ended=has_ended,
            gain_left=jnp.where(has_ended, steps.first_prediction, 1),
            is_unfinished=steps.is_unfinished,
        )
