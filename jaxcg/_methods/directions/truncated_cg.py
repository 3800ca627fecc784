"""An inexact Newton step from Hessian-vector products alone."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import control, vectors
from jaxcg._arrays.vectors import LinearMap, Vector


class _Inner(NamedTuple):
    solution: Vector
    residual: Vector
    direction: Vector
    residual_size: Array  # rᵀM⁻¹r
    products: Array
    done: Array


def most_products(unknowns: int) -> int:
    """Rounding delays the end well past n iterations on an ill-conditioned Hessian."""
    return min(3 * unknowns + 20, 100_000)


def newton_step(
    hessian: LinearMap,
    precondition: LinearMap,
    gradient: Vector,
    forcing: Array,
    radius: Array,
    skip: Array,
) -> tuple[Vector, Array]:
    """Solve H·d = -g until the residual has fallen by `forcing`: d, and the products used.

    A direction of negative curvature ends the solve. It is followed downhill, as far as its
    curvature would allow if it were positive, so d is always a descent direction (or zero).
    So does leaving `radius`: nearly flat directions make the iterates far too long first.
    """
    residual = vectors.scale(-1, gradient)
    direction = precondition(residual)
    size = vectors.dot(residual, direction)
    target = forcing**2 * size
    most = most_products(vectors.size(gradient))

    def iterate(inner: _Inner) -> _Inner:
        product = hessian(inner.direction)
        curvature = vectors.dot(inner.direction, product)
        step = inner.residual_size / jnp.abs(curvature)
        step = jnp.where(jnp.isfinite(step), step, 0)
        reach = radius / jnp.sqrt(vectors.dot(inner.direction, inner.direction))
        solution = vectors.add(inner.solution, jnp.minimum(step, reach), inner.direction)
        inside = (step < reach) & (vectors.dot(solution, solution) < radius**2)
        residual = vectors.add(inner.residual, -step, product)
        preconditioned = precondition(residual)
        size = vectors.dot(residual, preconditioned)
        return _Inner(
            solution,
            residual,
            vectors.add(preconditioned, size / inner.residual_size, inner.direction),
            size,
            inner.products + 1,
            ~((curvature > 0) & (step > 0) & (size > target) & inside),
        )

    start = _Inner(vectors.zeros_like(gradient), residual, direction, size, jnp.int32(0), skip)
    end = control.while_loop(lambda inner: ~inner.done & (inner.products < most), iterate, start)
    return end.solution, end.products
