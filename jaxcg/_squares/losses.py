"""SciPy's robust losses ρ(z), with z the square of a residual over `f_scale`."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._checks import check_choice, check_range
from jaxcg._squares.jacobians import Jacobian, norm

# A fill value is so many times the norm of the residuals that x can change.
_FILL = 10


class _Loss(NamedTuple):
    """In two forms, since z is 0/0 at one end and overflows at the other."""

    over_z: Callable[[Array], Array]  # ρ/z, from z ≤ 1
    of_root: Callable[[Array], Array]  # ρ, from √z ≥ 1


_ROBUST = {
    "soft_l1": _Loss(
        lambda z: 2 / (1 + jnp.sqrt(1 + z)), lambda a: 2 * a * jnp.sqrt(1 + (1 / a) ** 2) - 2
    ),
    "huber": _Loss(jnp.ones_like, lambda a: 2 * a - 1),
    "cauchy": _Loss(lambda z: jnp.log1p(z) / z, lambda a: 2 * jnp.log(a) + jnp.log1p((1 / a) ** 2)),
    "arctan": _Loss(lambda z: jnp.arctan(z) / z, lambda a: jnp.pi / 2 - jnp.arctan((1 / a) ** 2)),
}


def checked(loss: Any, f_scale: Any) -> tuple[str, Any]:
    if not isinstance(f_scale, jax.core.Tracer):
        f_scale = check_range("f_scale", f_scale, 0, math.inf, "()")
    return check_choice("loss", loss, ["linear", *_ROBUST]), f_scale


def weighted(r: Array, loss: str, f_scale: Any) -> Array:
    """With the signs of r, and squares that are f_scale²·ρ."""
    if loss == "linear":
        return r
    limits = jnp.finfo(r.dtype)
    f_scale = jnp.asarray(f_scale).astype(limits.dtype)
    scale, is_near = f_scale.astype(r.dtype), jnp.abs(r) <= f_scale
    near, far = jnp.where(is_near, r, 0), jnp.where(is_near, scale, r)
    z = (near / scale * (near / scale).conj()).real + float(limits.eps)
    near *= jnp.sqrt(_ROBUST[loss].over_z(z)).astype(r.dtype)
    root = jnp.minimum(jnp.abs(far) / f_scale, float(limits.max) / 4)
    sign = far / jnp.abs(far).astype(r.dtype) if jnp.iscomplexobj(r) else jnp.sign(far)
    return jnp.where(
        is_near, near, sign * (f_scale * jnp.sqrt(_ROBUST[loss].of_root(root))).astype(r.dtype)
    )


def without_fill_values(
    r: Array, jacobian: Jacobian, extent: Array, eps: float
) -> tuple[Array, Jacobian, Array]:
    """r and J with the same Jᵀr, but no huge residual; and the mask of those that were.

    Under a robust loss a datum of 1e20 pulls no harder than any outlier, but its share of f would
    hide all the rest. It is shrunk to their norm, and its row of J grows to match. Rounding has
    swallowed the model in its value, so only that row can tell how it changes.
    """
    is_numb = jacobian.reach(extent) < eps**0.5 * jnp.abs(r)
    rest = norm(jnp.where(is_numb, 0, r))
    is_fill = is_numb & (jnp.abs(r) > _FILL * rest) & (rest > 0)
    # If most are so, it is the start that is far too small.
    is_fill &= 2 * jnp.sum(is_fill, dtype=jnp.int32) < r.size
    factors = jnp.where(is_fill, jnp.abs(r) / rest, 1)
    return r / factors, jacobian.with_rows(factors), is_fill
