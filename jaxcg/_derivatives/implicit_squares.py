"""Derivatives of `least_squares`: those of `implicit`, with what the residuals add to them."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcg._arrays import control, vectors
from jaxcg._arrays.vectors import Vector
from jaxcg._derivatives import implicit
from jaxcg._derivatives.linear_solve import Implicit
from jaxcg._loop.result import Result
from jaxcg._objective.program import Operands
from jaxcg._squares import residuals, roots
from jaxcg._squares.past import start_sizes
from jaxcg._squares.point import Point
from jaxcg._squares.residuals import Function
from jaxcg._squares.sparse import evaluation
from jaxcg._squares.sparse.jacobian import OnHost
from jaxcg._squares.sparse.pattern import Pattern
from jaxcg._squares.tracing import with_row_weights


def attach(
    function: Function,
    pattern: Pattern | None,
    options: Implicit,
    operands: Operands,
    bounds: Any,
    result: Result,
) -> Result:
    """The same result, differentiable in `operands` and `bounds`. `function` has no derivative."""
    program, weights, preconditioner = function.objective.program, None, None
    x = vectors.ravel(program.layout.pack(result.x))
    if function.context.is_square:
        weights = control.unchecked(lambda: jnp.where(result.is_root, _balance(function, x), 1))
        program, operands = with_row_weights(program, operands, weights, result.x)
    if pattern is not None:
        solver = control.unchecked(lambda: _solver(function, pattern, x, weights, result))
        preconditioner = Partial(functools.partial(_inverse, function.context.eps), solver)
    # They go by the program's whole aux, whose other parts are never computed.
    rest = vectors.zeros_like(program.objective.shapes.aux[2:])
    result = dataclasses.replace(result, aux=(result.residuals, result.aux, *rest))
    result = implicit.attach(program, options, operands, bounds, result, preconditioner)
    return dataclasses.replace(result, residuals=result.aux[0], aux=result.aux[1])


def _balance(function: Function, x: Array) -> Array:
    """Weights for the equations. They move no root, and keep units out of its derivatives."""
    context, sizes = function.context, start_sizes(function.context.start)
    at, is_held = context.off_bounds(x, sizes), residuals.holds_matrix(function.objective.program)
    jacobian = function.matrix(at) if is_held else function.products(at)
    point = Point.at(x, sizes, function(x), jacobian, context.eps)
    # A start far above an unknown would hide its part in an equation.
    return roots.balance(point, context.eps**0.5 * sizes)


def _solver(
    function: Function, pattern: Pattern, x: Array, row_weights: Array | None, result: Result
) -> OnHost:
    """For J at the solution, with unit columns for the unknowns that no bound holds."""
    at = function.context.off_bounds(x, start_sizes(function.context.start))
    jacobian, _ = evaluation.sparse(function, pattern, at)
    jacobian = jacobian if row_weights is None else jacobian.with_rows(row_weights)
    norms = jacobian.column_norms()
    if result.active is not None:
        norms *= (vectors.ravel(function.objective.layout.pack(_floats(result))) == 0).astype(
            x.dtype
        )
    return OnHost(jacobian=jacobian, weights=jnp.where(norms > 0, 1 / norms, 0))


def _floats(result: Result) -> Any:
    return jax.tree.map(lambda side, leaf: side.astype(leaf.dtype), result.active, result.x)


def _inverse(eps: float, solver: OnHost, v: Vector) -> Vector:
    """(JᵀJ)⁻¹v, which is the inverse Hessian but for the curvature of the residuals."""
    weights = solver.weights
    solution = solver.inverse(weights * vectors.ravel(v), jnp.zeros((), weights.dtype), eps)
    return vectors.unravel(weights * solution, v)
