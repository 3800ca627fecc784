"""The trial steps from one point. Each minimises ‖r + Js‖² + λ‖Ds‖², with λ the damping.

A step that gains less than this model predicts gets a second-order correction, for the curve that
it showed in r. Only if that fails does λ rise. Residuals are in units of ‖r‖, and gains of f.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._arrays.vectors import matmul
from jaxcg._confirm.rounding import ALLOWED, step_rtol
from jaxcg._squares.jacobians import Solver, Step, norm, plain_norm
from jaxcg._squares.point import LEAST_EFFECT, Point

# The gain over that predicted, for which a step is taken as it is, and once it has been corrected.
_GOOD_RATIO, _LEAST_RATIO = 0.75, 0.01
# A correction longer than this share of its step is no longer of second order.
_MOST_CORRECTION = 0.5
# A step is corrected again while each correction leaves at most this share of the shortfall.
_CLOSING = 0.5
# A failed step is shortened by about the first factor, and by the second if r was not finite.
_SHORTER, _SHORTER_AT_A_WALL = 3.0, 10.0
# Nielsen's rule lowers λ by at most a third. That takes many more Jacobians on a good model.
_LEAST_DAMPING_FACTOR = 0.03
# A step that is small in x is not negligible while it predicts more than this share of f.
_SMALL_GAIN = 1e-4
_MOST_TRIALS = 200


class Model(NamedTuple):
    """The linear model at a point, in the unknowns u = Ds/‖r‖."""

    point: Point
    weights: Array  # D⁻¹; 0 for an unknown that is held or has no effect
    solver: Solver
    is_at_floor: Array  # whether the residuals are no more than rounding

    @classmethod
    def at(cls, point: Point, scales: Array, is_held: Array, is_at_floor: Array) -> "Model":
        """D is at least ‖r‖/10 over the extent, so that no faint unknown is thrown far."""
        scales = jnp.maximum(scales, LEAST_EFFECT * point.unit / point.extent)
        weights = jnp.where(~is_held & (point.column_norms > 0), 1 / scales, 0)
        solver = point.jacobian.solver(weights, point.column_norms)
        return cls(point=point, weights=weights, solver=solver, is_at_floor=is_at_floor)

    @property
    def residuals(self) -> Array:
        return self.point.residuals / self.point.unit

    def move(self, step: Step) -> Array:
        return self.point.unit * step.u * self.weights

    def gain(self, change: Array) -> Array:
        """The fall in f if the residuals change so. It has no cancellation."""
        return -matmul(change, 2 * self.residuals + change)


class Correction(NamedTuple):
    """For the next trial. Its arrays are zeros if that is a new step."""

    curve: Array  # the change in r over the last trial, less that by the model
    first_u: Array  # of the step before any correction
    shortfall: Array  # of the last trial's gain

    @property
    def is_wanted(self) -> Array:
        return jnp.any(self.first_u != 0)

    def is_short(self, u: Array) -> Array:
        return plain_norm(u - self.first_u) <= _MOST_CORRECTION * plain_norm(self.first_u)


class Steps(NamedTuple):
    """What the trials have shown. Most fields are of the last."""

    damping: Array  # for the next trial or, once one is taken, for the next point
    shortening_damping: Array  # one that would have shortened this step
    correction: Correction
    change: Array  # in the residuals
    predicted_gain: Array
    is_small: Array  # in x and in f
    is_negligible: Array  # whether it is small, or its gain is lost in rounding
    began_undamped: Array
    first_prediction: Array  # of the gain, with no bound in the way
    is_unfinished: Array  # whether the solver left any step so
    is_at_wall: Array  # whether this trial was near, and not finite
    has_met_wall: Array  # whether it or the one before was

    @classmethod
    def first(cls, point: Point, damping: Array) -> "Steps":
        zero, no, zeros = jnp.zeros_like(damping), jnp.array(False), jnp.zeros_like(point.residuals)
        return cls(
            damping=damping,
            shortening_damping=damping,
            correction=Correction(curve=zeros, first_u=jnp.zeros_like(point.x), shortfall=zero),
            change=zeros,
            predicted_gain=zero,
            is_small=no,
            is_negligible=no,
            began_undamped=no,
            first_prediction=zero,
            is_unfinished=no,
            is_at_wall=no,
            has_met_wall=no,
        )

    def next_step(self, model: Model, eps: float, is_skipped: Array) -> Step:
        b = model.residuals + self.correction.curve
        return model.solver.step(b, self.damping, eps, is_skipped)

    def gives_up(self, trials: Array) -> Array:
        return self.is_negligible | (trials >= _MOST_TRIALS)

    def after(
        self, model: Model, step: Step, x: Array, found: Array, is_first: Array, eps: float
    ) -> tuple["Steps", Array]:
        """With the residuals `found` at x, where the step ended. Also whether it is taken."""
        point, is_corrected = model.point, self.correction.is_wanted
        change = (found - point.residuals) / point.unit
        linear = point.jacobian.times(x - point.x) / point.unit
        gain = model.gain(change)
        predicted = jnp.where(is_corrected, self.predicted_gain, model.gain(linear))
        ratio = jnp.where(predicted > 0, gain / predicted, 0)

        slope, length = -matmul(point.gradient * model.weights, step.u), norm(step.u)
        unclipped = slope + self.damping * length * length
        is_small = _is_small(model, step, unclipped, eps)
        is_negligible = ~is_corrected & (is_small | _is_lost_in_rounding(point, unclipped))
        is_taken = self._is_good(step, ratio) | (is_negligible & _is_no_higher(point, step, gain))

        correction = self._next_correction(step, change - linear, predicted, gain)
        factor = jnp.where(jnp.isfinite(gain), _SHORTER, _SHORTER_AT_A_WALL).astype(length.dtype)
        shortening = factor * slope / length / length
        shortening = jnp.where(is_corrected, self.shortening_damping, shortening)
        damping = jnp.where(correction.is_wanted, self.damping, shortening)
        # Where J all but vanishes, a step that predicts next to nothing is long enough to overflow.
        is_at_wall = ~jnp.isfinite(gain) & ~jnp.any(jnp.abs(model.move(step)) > point.extent)
        steps = Steps(
            damping=jnp.where(is_taken, _relaxation(ratio) * self.damping, damping),
            shortening_damping=shortening,
            correction=correction,
            change=change,
            predicted_gain=jnp.where(is_negligible, unclipped, predicted),
            is_small=is_small,
            is_negligible=is_negligible,
            began_undamped=jnp.where(is_first, step.is_undamped, self.began_undamped),
            first_prediction=jnp.where(is_first, unclipped, self.first_prediction),
            is_unfinished=self.is_unfinished | step.is_unfinished,
            is_at_wall=is_at_wall,
            has_met_wall=is_at_wall | self.is_at_wall,
        )
        return steps, is_taken

    def _is_good(self, step: Step, ratio: Array) -> Array:
        """ratio > 3/4; or ratio > 1/100 after a correction of at most half the step."""
        once_corrected = self.correction.is_short(step.u) & (ratio > _LEAST_RATIO)
        return jnp.where(self.correction.is_wanted, once_corrected, ratio > _GOOD_RATIO)

    def _next_correction(
        self, step: Step, curve: Array, predicted: Array, gain: Array
    ) -> Correction:
        last, shortfall = self.correction, predicted - gain
        is_closing = last.is_short(step.u) & (shortfall < _CLOSING * last.shortfall)
        is_wanted = jnp.isfinite(gain) & (predicted > 0) & (~last.is_wanted | is_closing)
        return Correction(
            curve=jnp.where(is_wanted, curve, 0),
            first_u=jnp.where(is_wanted, jnp.where(last.is_wanted, last.first_u, step.u), 0),
            shortfall=shortfall,
        )


def _is_small(model: Model, step: Step, predicted: Array, eps: float) -> Array:
    """|sⱼ| ≤ rtol·|xⱼ| for all j, and the predicted gain is at most 1e-4.

    Where r is only rounding, any gain will do, unless products may have left the step short.
    """
    in_x = jnp.all(jnp.abs(model.move(step)) <= step_rtol(eps) * jnp.abs(model.point.x))
    return in_x & ((predicted <= _SMALL_GAIN) | (model.is_at_floor & (step.products == 0)))


def _is_lost_in_rounding(point: Point, predicted: Array) -> Array:
    """The predicted gain is within the rounding in f, or f is within 8 such roundings of zero."""
    return ~(predicted > point.rounding_in_f) | (ALLOWED * point.rounding_in_f >= 1)


def _is_no_higher(point: Point, step: Step, gain: Array) -> Array:
    """Only an undamped step may rise by rounding, since the next could undo a damped one."""
    return gain >= jnp.where(step.is_undamped, -ALLOWED * point.rounding_in_f, 0)


def _relaxation(ratio: Array) -> Array:
    """Nielsen's factor for λ after a step is taken."""
    return jnp.maximum(_LEAST_DAMPING_FACTOR, 1 - (2 * jnp.minimum(ratio, 1) - 1) ** 3)
