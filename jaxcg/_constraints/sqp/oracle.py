"""What the iteration asks of the user's functions, and the answers of traced ones."""

import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from jaxcg._arrays import control, vectors
from jaxcg._arrays.vectors import Vector
from jaxcg._constraints.survey import NO_DERIVATIVE, Values, constraints_near
from jaxcg._constraints.tracing import rows_at, shapes_of
from jaxcg._objective import work
from jaxcg._objective.objective import TracedObjective, explained
from jaxcg._objective.program import Operands, Program
from jaxcg._objective.signature import Signature


class Lagrangian(NamedTuple):
    """f + λᵀc at a point, with its derivatives over the flat unknowns."""

    value: Array
    gradient: Array
    images: Array  # the Hessian times each of some rows


class Oracle(NamedTuple):
    values: Callable[[ArrayTree], Values]
    jacobian: Callable[[ArrayTree], Array]
    # Of x, λ, some rows and how many of them to multiply. None if there is no Hessian.
    lagrangian: Callable[[ArrayTree, Array, Array, Array], Lagrangian] | None


_has_hessian: weakref.WeakKeyDictionary[Signature, bool] = weakref.WeakKeyDictionary()


def oracle_of(program: Program, operands: Operands) -> Oracle:
    def bound(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *inputs: program.jit(function)(operands, *inputs)

    if program.signature not in _has_hessian:
        _has_hessian[program.signature] = _can_trace_hessian(program, operands)
    lagrangian = bound(_lagrangian) if _has_hessian[program.signature] else None
    return Oracle(values=bound(_values), jacobian=bound(_jacobian), lagrangian=lagrangian)


def _values(program: Program, operands: Operands, x: ArrayTree) -> Values:
    found = TracedObjective(program, operands).evaluate(program.layout.pack(x))
    rows = rows_at(program, operands, x)._replace(outputs=None, equalities=None)
    return Values(x=x, fun=found.fun, aux=found.aux, gradient=found.gradient, rows=rows)


def _jacobian(program: Program, operands: Operands, x: ArrayTree) -> Array:
    """By rows or by columns, whichever are fewer."""
    assert program.constraints is not None
    constraints, flat = constraints_near(program, operands, x)
    like, cost = shapes_of(program).values, work.work(program.constraints.jaxpr)
    with explained(NO_DERIVATIVE):
        if like.size > flat.size:
            push = TracedObjective(program, operands).linearise(constraints, flat)
            return control.mapped(push, _units(flat), cost).T
        values, pull = jax.vjp(constraints, flat)
        return control.mapped(lambda unit: pull(unit)[0], _units(values), cost).astype(like.dtype)


def _units(like: Array) -> Array:
    return control.varying(control.varying_axes(like), jnp.eye(like.size, dtype=like.dtype))


def _lagrangian(
    program: Program,
    operands: Operands,
    x: ArrayTree,
    multipliers: Array,
    rows: Array,
    count: Array,
) -> Lagrangian:
    objective, point = TracedObjective(program, operands), program.layout.pack(x)
    constraints, flat = constraints_near(program, operands, x)

    def gradient(flat: Array) -> Array:
        own: Vector = objective.evaluate(vectors.unravel(flat, point)).gradient
        pull = jax.grad(lambda flat: jnp.sum(multipliers * constraints(flat)))(flat)
        return (vectors.ravel(own) + pull).astype(rows.dtype)

    hessian = objective.linearise(gradient, flat)

    def multiply(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        k, images = carry
        return k + 1, images.at[k].set(hessian(rows[k].astype(flat.dtype)))

    first = jnp.zeros_like(count), jnp.zeros_like(rows)
    return Lagrangian(
        value=objective.value(point).astype(rows.dtype) + jnp.sum(multipliers * constraints(flat)),
        gradient=gradient(flat),
        images=control.while_loop(lambda carry: carry[0] < count, multiply, first)[1],
    )


def _can_trace_hessian(program: Program, operands: Operands) -> bool:
    layout, values = program.layout, shapes_of(program).values

    def attempt(operands: Operands, point: Vector) -> Lagrangian:
        rows = jnp.zeros((1, vectors.size(point)), values.dtype)
        multipliers = jnp.zeros(values.shape, values.dtype)
        inputs = control.varying(program.axes, (layout.unpack(point), multipliers, rows))
        return _lagrangian(program, operands, *inputs, jnp.int32(1))

    try:
        with jax.check_tracer_leaks(False):  # a refusal leaves its tracers behind
            jax.eval_shape(attempt, operands, layout.vector_like())
    except Exception:  # other libraries refuse with errors of their own
        return False
    return True
