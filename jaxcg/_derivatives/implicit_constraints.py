"""Derivatives of a constrained solve, which are those of the Karush–Kuhn–Tucker conditions.

For given multipliers x is a minimum of the augmented Lagrangian, whose derivatives `implicit` has.
The multipliers are the root of d(x(λ, θ), λ, θ) = 0. Its matrix -∂d/∂λ is J·H⁻¹·Jᵀ, the Schur
complement of the whole system, and tends to diag(1/ρ) as ρ grows. So √ρ balances it.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.sparse.linalg import cg

from jaxcg._constraints import lagrangian, outcome
from jaxcg._constraints.lagrangian import Seen, Terms
from jaxcg._constraints.tracing import shapes_of
from jaxcg._derivatives import implicit
from jaxcg._derivatives.linear_solve import Implicit
from jaxcg._loop.result import Result
from jaxcg._objective.program import Operands, Program

_MOST_ITERATIONS = 200
# The powers of eps for the relative residual that is aimed for, and for that which will do.
_AIMED_POWER, _ACCEPTED_POWER = 0.65, 0.4


class Solution(NamedTuple):
    """The end of a solve, with no derivative."""

    result: Result
    terms: Any = None  # with the multipliers there; None if there are no constraints


class _Inputs(NamedTuple):
    """θ."""

    operands: Operands
    bounds: Any


# x(λ, θ) and all that belongs to it, as the result of minimising L.
_Minimum = Callable[[Solution, Array, _Inputs], Result]


def attach(
    program: Program, options: Implicit, operands: Operands, bounds: Any, solution: Solution
) -> Result:
    """The result, with `x`, `fun`, `aux` and `multipliers` differentiable."""
    if solution.terms is None:
        return implicit.attach(program, options, operands, bounds, solution.result)
    result, inputs = solution.result, _Inputs(operands=operands, bounds=bounds)
    augmented = lagrangian.program_of(program, (*operands, *solution.terms), result.x)
    minimum = functools.partial(_minimum, augmented, options)
    multipliers = _multipliers(minimum, options, solution, inputs)
    found = minimum(solution, multipliers, inputs)
    return dataclasses.replace(
        result,
        x=found.x,
        fun=_value(minimum, options, solution, inputs),
        aux=found.aux.aux,
        multipliers=outcome.shown_multipliers(multipliers, shapes_of(program).outputs),
    )


def _minimum(
    augmented: Program, options: Implicit, solution: Solution, multipliers: Array, inputs: _Inputs
) -> Result:
    result, penalties = solution.result, solution.terms.penalties
    zeros, one = jnp.zeros_like(penalties), jnp.ones((), penalties.dtype)
    seen = Seen(fun=result.fun, aux=result.aux, violations=zeros, distances=zeros, estimates=zeros)
    result = dataclasses.replace(result, fun=result.fun.astype(one.dtype), aux=seen)
    operands = (*inputs.operands, *Terms(multipliers, penalties=penalties, weight=one))
    return implicit.attach(augmented, options, operands, inputs.bounds, result)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _multipliers(
    minimum: _Minimum, options: Implicit, solution: Solution, inputs: _Inputs
) -> Array:
    return solution.terms.multipliers


@functools.partial(_multipliers.defjvp, symbolic_zeros=True)
def _multipliers_jvp(minimum: _Minimum, options: Implicit, primals: Any, tangents: Any) -> Any:
    solution, inputs = primals
    multipliers = _multipliers(minimum, options, solution, inputs)

    def distances(multipliers: Array, inputs: _Inputs) -> Array:
        return minimum(solution, multipliers, inputs).aux.distances

    drift = _push(functools.partial(distances, multipliers), inputs, tangents[1])
    _, schur = jax.linearize(lambda moved: -distances(moved, inputs), multipliers)
    solve = functools.partial(_solve, options, solution.terms.penalties**0.5)
    return multipliers, jax.lax.custom_linear_solve(schur, drift, solve, symmetric=True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _value(minimum: _Minimum, options: Implicit, solution: Solution, inputs: _Inputs) -> Array:
    return solution.result.fun


@functools.partial(_value.defjvp, symbolic_zeros=True)
def _value_jvp(minimum: _Minimum, options: Implicit, primals: Any, tangents: Any) -> Any:
    """L has no slope in λ either, so the first derivative needs no linear solve."""
    solution, inputs = primals
    multipliers = _multipliers(minimum, options, solution, inputs)
    change = _push(lambda moved: minimum(solution, multipliers, moved).fun, inputs, tangents[1])
    fun = _value(minimum, options, solution, inputs)
    return fun, change.astype(fun.dtype)


def _by_jvp(function: Callable[[Any], Array], point: Any) -> Callable[[Any], Array]:
    return lambda tangent: jax.jvp(function, (point,), (tangent,))[1]


_push = functools.partial(implicit.push, _by_jvp)


def _solve(options: Implicit, units: Array, schur: Callable[[Array], Array], b: Array) -> Array:
    """By conjugate gradients, which also serve where dependent constraints make it singular."""
    eps, size = float(jnp.finfo(b.dtype).eps), jnp.max(jnp.abs(units * b))
    right = units * b / jnp.where(size > 0, size, 1)

    def balanced(v: Array) -> Array:
        return units * schur(units * v)

    y, _ = cg(balanced, right, tol=eps**_AIMED_POWER, maxiter=_MOST_ITERATIONS)
    is_solved = jnp.linalg.norm(balanced(y) - right) <= eps**_ACCEPTED_POWER * jnp.linalg.norm(
        right
    )
    return jnp.where(is_solved | options.approximate, size * units * y, jnp.nan)
