"""A Jacobian that is known only by its products. Its steps are by conjugate gradients."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._arrays.patternless import patternless
from jaxcg._arrays.vectors import Vector
from jaxcg._methods.directions.truncated_cg import most_products, newton_step
from jaxcg._squares.jacobians import Solver, Step, norm
from jaxcg._squares.sparse.jacobian import OnHost, Sparse

Linear = Callable[[Array], Array]

# So many products with no pattern give a norm within a factor of about two.
_PROBES = 4
# By how much conjugate gradients shrink the residual of a damped step, and the power of eps for one
# that is not. A verdict rests on the latter.
_FORCING, _UNDAMPED_POWER = 0.03, 0.6
# In units of eps: it keeps steps out of a null space. A whole eps cuts a sixth off the smoothest
# mode of a 70 x 70 grid in float32.
_LEAST_DAMPING = 0.01


class Products(NamedTuple):
    """A `Jacobian` whose norms and reaches are estimates."""

    times: Linear
    transposed: Linear
    residuals: Array
    approximation: Sparse | None = None  # whose factor is to precondition the steps

    @property
    def first_damping(self) -> float:
        """It makes the first steps cheap, which need not be accurate."""
        return 0.01

    def column_norms(self) -> Array:
        return _typical(self.transposed, jnp.ones_like(self.residuals))

    def reach(self, sizes: Array) -> Array:
        return _typical(self.times, sizes)

    def with_rows(self, weights: Array) -> "Products":
        return self._replace(
            times=lambda move: weights * self.times(move),
            transposed=lambda rows: self.transposed(weights * rows),
            approximation=self.approximation and self.approximation.with_rows(weights),
        )

    def solver(self, weights: Array, column_norms: Array) -> Solver:
        return _ConjugateGradients(jacobian=self, weights=weights)


class _ConjugateGradients(NamedTuple):
    """On the normal equations."""

    jacobian: Products
    weights: Array

    def step(self, b: Array, damping: Array, eps: float, is_skipped: Array) -> Step:
        jacobian, weights = self
        floored = jnp.maximum(damping, _LEAST_DAMPING * eps)

        def normal(u: Vector) -> Vector:
            product = weights * jacobian.transposed(jacobian.times(weights * u[0]))
            return (product + floored * u[0],)

        def preconditioned(u: Vector) -> Vector:
            if jacobian.approximation is None:
                return u
            factor = OnHost(jacobian=jacobian.approximation, weights=weights)
            return (factor.inverse(u[0], floored, eps),)

        forcing = jnp.where(damping > eps, _FORCING, eps**_UNDAMPED_POWER).astype(b.dtype)
        gradient, radius = weights * jacobian.transposed(b), jnp.full((), jnp.inf, b.dtype)
        (u,), products = newton_step(
            normal, preconditioned, (gradient,), forcing, radius, is_skipped
        )
        is_unfinished = products >= most_products(u.size)
        return Step(u=u, is_undamped=damping <= eps, products=products, is_unfinished=is_unfinished)


def _typical(linear: Linear, sizes: Array) -> Array:
    found = jax.lax.map(lambda k: linear(sizes * patternless((sizes,), k)[0]), jnp.arange(_PROBES))
    return norm(found) / _PROBES**0.5
