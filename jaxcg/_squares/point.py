"""A point with its Jacobian. Changes in f are measured there as shares of f."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._arrays.vectors import matmul
from jaxcg._squares.jacobians import Jacobian, norm, plain_norm

# An unknown that moves by its whole extent is taken to change ‖r‖ by at least this share.
LEAST_EFFECT = 0.1
# It has no effect if it would change ‖r‖ by less than eps to this power.
_IDLE_POWER = 2 / 3


class Point(NamedTuple):
    x: Array
    sizes: Array  # of the unknowns, as the start suggests
    residuals: Array
    norm: Array  # ‖r‖
    jacobian: Jacobian
    column_norms: Array
    gradient: Array  # of ‖r‖
    residual_rounding: Array  # eps·(|J|·|x| + |r|)

    @classmethod
    def at(cls, x: Array, sizes: Array, r: Array, jacobian: Jacobian, eps: float) -> "Point":
        length = norm(r)
        return cls(
            x=x,
            sizes=sizes,
            residuals=r,
            norm=length,
            jacobian=jacobian,
            column_norms=jacobian.column_norms(),
            gradient=jacobian.transposed(r / jnp.where(length > 0, length, 1)),
            residual_rounding=eps * (jacobian.reach(jnp.abs(x)) + jnp.abs(r)),
        )

    @property
    def is_usable(self) -> Array:
        """Whether all is finite, and no column so large that its step would underflow."""
        in_range = self.column_norms < 1 / jnp.finfo(self.x.dtype).tiny
        return jnp.isfinite(self.norm) & jnp.all(in_range & jnp.isfinite(self.x))

    @property
    def unit(self) -> Array:
        """‖r‖, unless that is zero."""
        return jnp.where(self.norm > 0, self.norm, 1)

    @property
    def extent(self) -> Array:
        """Of each unknown: its size now, or at the start if that is more."""
        return jnp.maximum(jnp.abs(self.x), self.sizes)

    @property
    def rounding_in_f(self) -> Array:
        return plain_norm(self.residuals / self.unit * (self.residual_rounding / self.unit))

    @property
    def rounding_in_r(self) -> Array:
        """As a share of ‖r‖."""
        return plain_norm(self.residual_rounding / self.unit)

    def rise_from(self, other_norm: Array) -> Array:
        """In f, as a share of its value where the residuals had that norm."""
        return (self.norm / other_norm) ** 2 - 1

    def has_effect(self, slopes: Array, eps: float) -> Array:
        """Whether each unknown would have any, if ‖r‖ had these slopes."""
        return jnp.abs(slopes) * self.extent > eps**_IDLE_POWER * self.norm

    def missed_curvature(self, last_step: Array, predicted_gradient: Array) -> Array:
        """Roots of the diagonal of Σrᵢ∇²rᵢ, which Gauss–Newton leaves out, by a secant.

        The gradient here was predicted by the Jacobian before the last step.
        """
        missed = jnp.abs(self.gradient - predicted_gradient)
        roots = missed * jnp.sqrt(self.norm / matmul(jnp.abs(last_step), missed))
        return jnp.where(jnp.isfinite(roots), roots, 0)
