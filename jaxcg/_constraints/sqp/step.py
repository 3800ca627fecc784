"""The quadratic subproblem at a point: least gᵀs + ½sᵀBs, with the constraints linearised.

The bounds are further rows here, below those of the constraints.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import vectors
from jaxcg._arrays.vectors import matmul
from jaxcg._constraints.context import Context
from jaxcg._constraints.sqp import active_set
from jaxcg._constraints.sqp.active_set import Basis, Problem
from jaxcg._constraints.survey import Values

# Up to so many unknowns, bringing rows in one by one is quicker than factoring a guess at them.
_MOST_FROM_COLD = 32
_MOST_BY_HAND = 16  # unknowns, for `_product`
_REFINEMENTS, _GAP_ULPS = 2, 8


class Linearisation(NamedTuple):
    """f and the rows at a point, as flat arrays of one dtype."""

    x: Array
    fun: Array
    gradient: Array
    jacobian: Array  # of the constraints alone
    values: Array
    lower: Array
    upper: Array
    extent: Array

    @classmethod
    def of(cls, context: Context, found: Values, jacobian: Array) -> "Linearisation":
        dtype, rows, (lower, upper) = jacobian.dtype, found.rows, context.flat_bounds
        x = context.flat(found.x).astype(dtype)
        return cls(
            x=x,
            fun=found.fun.astype(dtype),
            gradient=vectors.ravel(found.gradient).astype(dtype),
            jacobian=jacobian,
            values=jnp.concatenate([rows.values, x]),
            lower=jnp.concatenate([rows.lower, lower.astype(dtype)]),
            upper=jnp.concatenate([rows.upper, upper.astype(dtype)]),
            extent=context.extent(found.x).astype(dtype),
        )

    @property
    def is_bound(self) -> Array:
        return jnp.arange(self.values.size) >= len(self.jacobian)

    def changes(self, s: Array) -> Array:
        """Of the rows, to first order."""
        return jnp.concatenate([matmul(self.jacobian, s), s])

    def within_bounds(self, x: Array) -> Array:
        return jnp.clip(x, self.lower[-x.size :], self.upper[-x.size :])

    def violations(self, values: Array) -> Array:
        return jnp.maximum(jnp.maximum(self.lower - values, values - self.upper), 0)

    def allows(self, s: Array, share: float) -> Array:
        """Whether the linearised rows hold after a step, to this share of their terms."""
        left = self.violations(self.values + self.changes(s))
        return jnp.all(left <= share * self.magnitudes(self.extent))

    def magnitudes(self, sizes: Array) -> Array:
        """Of the terms in each row, if the unknowns have these sizes."""
        terms = jnp.concatenate([matmul(jnp.abs(self.jacobian), sizes), sizes])
        return terms + jnp.where(self.is_bound, 0, jnp.abs(self.values))

    def lagrangian_gradient(self, multipliers: Array) -> Array:
        """Of f and the constraints, without the bounds."""
        return self.gradient + matmul(multipliers[: len(self.jacobian)], self.jacobian)


class Step(NamedTuple):
    s: Array
    p: Array  # the same, whitened
    multipliers: Array
    sides: Array  # of each row: 1 if the step leads to its lower limit, -1 to its upper, or 0
    basis: Basis  # for the rows as they are, and not normalised
    # The rows that f clearly presses on, and whitened directions that keep to those. The
    # directions are orthonormal rows, and then zeros.
    is_held: Array
    tangents: Array

    @classmethod
    def none(cls, here: Linearisation) -> "Step":
        """It guesses that the equalities alone are active. Every direction is a tangent."""
        zeros, basis = jnp.zeros_like(here.x), Basis.empty(here.x)
        return cls(
            s=zeros,
            p=zeros,
            multipliers=jnp.zeros_like(here.values),
            sides=(here.lower == here.upper).astype(zeros.dtype),
            basis=basis,
            is_held=jnp.zeros_like(here.values, bool),
            tangents=basis.columns,
        )

    @property
    def decrement(self) -> Array:
        """sᵀBs."""
        return jnp.sum(self.p * self.p)

    @property
    def freedom(self) -> Array:
        """The number of tangents."""
        return self.p.size - jnp.sum(self.is_held, dtype=jnp.int32)


def gaps(here: Linearisation, sides: Array) -> Array:
    """From each row that has a side to its limit there."""
    return jnp.where(sides == 0, 0, jnp.where(sides > 0, here.lower, here.upper) - here.values)


def solve(here: Linearisation, factor: Array, guess: Array, eps: float) -> Step:
    """`guess` is the sides of the last step."""
    problem, norms = _whitened(here, factor, eps)
    is_large = here.x.size > _MOST_FROM_COLD
    start = active_set.guessed_basis(problem, guess) if is_large else Basis.empty(here.x)
    p, basis, forces = active_set.solve(problem, start)
    sides = basis.by_row(jnp.ones_like(p), norms.size)
    unscaled = basis._replace(columns=basis.columns / norms[None, basis.owners])
    s, wanted = matmul(factor, p), gaps(here, sides)

    def multipliers(forces: Array) -> Array:
        return 0 - basis.by_row(forces, norms.size) / norms

    # The whitened gradient can be far longer than the step, so iterative refinement mends the
    # rounding in both the gradient of the model and the active rows.
    for _ in range(_REFINEMENTS):
        gradient = here.lagrangian_gradient(multipliers(forces)) + multipliers(forces)[-s.size :]
        slopes = matmul(matmul(gradient, factor) + p, basis.columns)
        mend = unscaled.move(wanted - here.changes(s))
        forces += jnp.where(basis.is_free, 0, slopes + matmul(mend, basis.columns))
        mend -= matmul(basis.columns, jnp.where(basis.is_free, slopes, 0))
        p, s = p + mend, s + matmul(factor, mend)
    # A gap that is only rounding would add a force, which is large wherever B is too stiff.
    rounding = jnp.where(jnp.abs(wanted) <= _GAP_ULPS * problem.slack * norms, wanted, 0)
    forces -= jnp.where(basis.is_free, 0, matmul(unscaled.move(rounding), basis.columns))
    forces = jnp.where(problem.is_equality[basis.owners], forces, jnp.maximum(forces, 0))
    held = _without_weak_rows(here, factor, problem, basis, forces)
    return Step(
        s=jnp.where(sides[-s.size :] == 0, s, wanted[-s.size :]),
        p=p,
        multipliers=multipliers(forces),
        sides=sides,
        basis=unscaled,
        is_held=held.by_row(jnp.ones_like(p), norms.size) != 0,
        tangents=held.free_columns(),
    )


def _product(left: Array, right: Array) -> Array:
    """XLA makes one kernel of a small loop, unless that calls a library to multiply matrices."""
    if len(right) > _MOST_BY_HAND:
        return matmul(left, right)
    return jnp.sum(left[:, :, None] * right[None], 1)


def _whitened(here: Linearisation, factor: Array, eps: float) -> tuple[Problem, Array]:
    """And the norms that its rows were divided by."""
    rows = jnp.concatenate([_product(here.jacobian, factor), factor])
    largest = jnp.max(jnp.abs(rows), 1)
    norms = jnp.where(largest > 0, largest * jnp.linalg.norm(rows / largest[:, None], axis=1), 1)
    problem = Problem(
        gradient=matmul(here.gradient, factor),
        rows=rows / norms[:, None],
        lower=(here.lower - here.values) / norms,
        upper=(here.upper - here.values) / norms,
        slack=eps * here.magnitudes(jnp.abs(here.x)) / norms,
        is_equality=here.lower == here.upper,
        eps=eps,
    )
    return problem, norms


def _without_weak_rows(
    here: Linearisation, factor: Array, problem: Problem, basis: Basis, forces: Array
) -> Basis:
    """A multiplier that may be rounding proves nothing: f may curve down away from that row.

    A row is weak if without it the step would change by less than √eps of the extent, or if its
    multiplier is within the rounding of the gradient's other parts.
    """
    reach = jnp.max(jnp.abs(_product(factor, basis.columns)) / here.extent[:, None], 0)
    rounding = problem.eps**0.75 * matmul(jnp.abs(problem.gradient), jnp.abs(basis.columns))
    margins = forces - jnp.maximum(problem.eps**0.5 / reach, rounding)
    return active_set.released(problem, basis, lambda _: margins)
