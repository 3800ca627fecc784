"""The augmented Lagrangian of Powell, Hestenes and Rockafellar, which the inner solver minimises.

    L(x) = f(x) + Σ λᵢdᵢ + ½ρᵢdᵢ²,    dᵢ = cᵢ - clip(cᵢ + λᵢ/ρᵢ, lowerᵢ, upperᵢ)

It is nowhere above f among feasible points. So a local minimum of L at which d = 0 is one of the
constrained problem.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from jaxcg._constraints.tracing import Rows, rows_at
from jaxcg._objective import derived
from jaxcg._objective.outputs import Evaluation
from jaxcg._objective.program import Operands, Program


class Terms(NamedTuple):
    """What changes in L from round to round."""

    multipliers: Array  # λ
    penalties: Array  # ρ
    weight: Array  # of f + λᵀd: 1, or 0 to seek a feasible point


class Seen(NamedTuple):
    """f and the constraints at one point, which L returns as its aux."""

    fun: Array
    aux: Any
    violations: Array  # c - clip(c, lower, upper)
    distances: Array  # d
    estimates: Array  # of the multipliers, λ + ρd


def value(fun: Array, aux: Any, rows: Rows, terms: Terms) -> tuple[Array, Seen]:
    from_lower, from_upper = rows.values - rows.lower, rows.values - rows.upper
    shifts = terms.multipliers / terms.penalties
    # Written so that NaN in a value or a limit reaches d.
    is_clear_of_lower, is_clear_of_upper = from_lower + shifts > 0, from_upper + shifts < 0
    d = jnp.where(is_clear_of_lower, jnp.where(is_clear_of_upper, -shifts, from_upper), from_lower)
    pulls = terms.penalties * d
    seen = Seen(
        fun=fun,
        aux=aux,
        violations=jnp.minimum(from_lower, 0) + jnp.maximum(from_upper, 0),
        distances=d,
        estimates=jnp.where(is_clear_of_lower & is_clear_of_upper, 0, terms.multipliers + pulls),
    )
    lagrangian = fun.astype(d.dtype) + jnp.sum(terms.multipliers * d)
    return terms.weight * lagrangian + jnp.sum(pulls * d) / 2, seen


def program_of(program: Program, operands: Operands, x: ArrayTree) -> Program:
    """That of L. Its `operands` are those of `program`, and then the terms."""

    def objective(operands: Operands, x: ArrayTree) -> Evaluation:
        outputs, rows = program.objective(operands, x), rows_at(program, operands, x)
        fun, seen = value(outputs.fun, outputs.aux, rows, Terms(*operands[-3:]))
        return Evaluation(fun=fun, aux=seen, gradient=None)

    def gradient(operands: Operands, x: ArrayTree) -> ArrayTree:
        terms = Terms(*operands[-3:])

        def without_f(x: ArrayTree) -> Array:
            return value(0 * terms.weight, None, rows_at(program, operands, x), terms)[0]

        own, rest = derived.own_gradient(program, operands, x), jax.grad(without_f)(x)
        return jax.tree.map(lambda a, b: terms.weight.astype(a.dtype) * a + b, own, rest)

    return derived.program_of(
        program, operands, x, objective=objective, gradient=gradient, constraints=None
    )
