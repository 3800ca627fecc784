"""Derivatives of a finished solve, by the implicit function theorem.

At a solution g(x, θ) = 0, so H·ẋ = -∂g/∂θ·θ̇. Each output is passed through an identity whose
`custom_jvp` says so; the rules call those identities again, which gives every higher order.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxcg._arrays import vectors
from jaxcg._arrays.box import VectorBox
from jaxcg._arrays.vectors import Vector
from jaxcg._derivatives.linear_solve import Implicit, solve_hessian
from jaxcg._loop.result import Result
from jaxcg._objective.objective import PinnedObjective, TracedObjective, explained
from jaxcg._objective.program import Operands, Program

_ADVICE = (
    "Differentiating through a solve needs second derivatives of `fun`, which JAX cannot take. "
    "Give the offending part a `jax.custom_jvp`. If only the optimal value matters, solve with "
    "`jax.lax.stop_gradient(args)` and differentiate `fun(result.x, *args)`."
)


class _Solved(NamedTuple):
    """A solve's end, with no derivative of its own."""

    x: Vector
    fun: Array
    at_minimum: Array
    sides: Vector | None  # which bounds hold

    def objective(self, program: Program, operands: Operands) -> TracedObjective:
        if self.sides is None:
            return TracedObjective(program, operands)
        return PinnedObjective(program, operands, sides=self.sides)


def attach(
    program: Program, options: Implicit, operands: Operands, bounds: Any, result: Result
) -> Result:
    """The same result, with `x`, `fun` and `aux` differentiable in `operands` and `bounds`."""
    layout = program.layout
    solved = _Solved(layout.pack(result.x), result.fun, result.at_minimum, None)
    if bounds is not None:
        box = VectorBox.of(layout, bounds, solved.x)
        solved = solved._replace(sides=layout.pack(result.active))
        operands = (*operands, *box.lower, *box.upper)
    x, objective = (
        _solution(program, options, solved, operands),
        solved.objective(program, operands),
    )
    if isinstance(objective, PinnedObjective):
        x = objective.pin(x)
    aux, structure = jax.tree.flatten(result.aux)
    if floating := _floating(aux):
        attached = iter(_aux(program, floating, x, operands))
        aux = [next(attached) if _floating([leaf]) else leaf for leaf in aux]
    return dataclasses.replace(
        result,
        x=layout.unpack(x),
        fun=_value(program, options, solved, operands),
        aux=jax.tree.unflatten(structure, aux),
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solution(program: Program, options: Implicit, solved: _Solved, operands: Operands) -> Vector:
    return solved.x


@functools.partial(_solution.defjvp, symbolic_zeros=True)
def _solution_jvp(program: Program, options: Implicit, primals: Any, tangents: Any) -> Any:
    solved, operands = primals
    x, objective = (
        _solution(program, options, solved, operands),
        solved.objective(program, operands),
    )
    beside = tuple(map(_nudged, x))
    with explained(_ADVICE):
        drift = _push(
            objective,
            lambda operands: solved.objective(program, operands).evaluate(beside).gradient,
            operands,
            tangents[1],
        )
        hessian = objective.hessian(beside)
    shift = solve_hessian(options, hessian, objective.preconditioner, drift)
    doubt = _doubt(objective, options, solved, tangents[1])
    return x, tuple(
        doubt.astype(b.dtype) - a.astype(b.dtype) for a, b in zip(shift, x, strict=True)
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _value(program: Program, options: Implicit, solved: _Solved, operands: Operands) -> Array:
    return solved.fun


@functools.partial(_value.defjvp, symbolic_zeros=True)
def _value_jvp(program: Program, options: Implicit, primals: Any, tangents: Any) -> Any:
    solved, operands = primals
    x, objective = (
        _solution(program, options, solved, operands),
        solved.objective(program, operands),
    )
    # The gradient in x is zero, so the motion of x drops out, and the linear solve with it.
    with explained(_ADVICE):
        change = _push(
            objective,
            lambda moved: solved.objective(program, moved).value(x),
            operands,
            tangents[1],
        )
        doubt = _doubt(objective, options, solved, tangents[1])
    dtype = solved.fun.dtype
    return _value(program, options, solved, operands), change.astype(dtype) + doubt.astype(dtype)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _aux(program: Program, aux: list[Array], x: Vector, operands: Operands) -> list[Array]:
    return aux


@functools.partial(_aux.defjvp, symbolic_zeros=True)
def _aux_jvp(program: Program, primals: Any, tangents: Any) -> Any:
    aux, x, operands = primals

    def evaluate(inputs: tuple[Any, ...]) -> list[Array]:
        outputs = TracedObjective(program, inputs[len(x) :]).outputs(inputs[: len(x)])
        return _floating(jax.tree.leaves(outputs.aux))

    objective = TracedObjective(program, operands)
    change = _push(objective, evaluate, x + operands, tangents[1] + tangents[2])
    return _aux(program, aux, x, operands), change


def _nudged(block: Array) -> Array:
    """JAX's second derivative of abs(z) ** 2 is wrong at exactly 0, where a solve may well end."""
    if not jnp.iscomplexobj(block):
        return block
    limits = jnp.finfo(block.dtype)
    return block * (1 + 2 * float(limits.eps)) + float(limits.tiny) ** 0.25


def _floating(leaves: list[Any]) -> list[Array]:
    return [leaf for leaf in leaves if jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact)]


def _push(
    objective: TracedObjective,
    function: Callable[[tuple[Any, ...]], Any],
    inputs: tuple[Any, ...],
    tangents: tuple[Any, ...],
) -> Any:
    """The change in `function` for these tangents; inputs that do not move cost nothing."""
    moving = _moving(inputs, tangents)

    def of_moving(moved: dict[int, Any]) -> Any:
        return function(tuple(moved.get(index, fixed) for index, fixed in enumerate(inputs)))

    return objective.linearise(of_moving, {index: inputs[index] for index in moving})(moving)


def _moving(inputs: tuple[Any, ...], tangents: tuple[Any, ...]) -> dict[int, Array]:
    return {
        index: tangent
        for index, tangent in enumerate(tangents)
        if not isinstance(tangent, SymbolicZero) and _floating([inputs[index]])
    }


def _doubt(
    objective: TracedObjective, options: Implicit, solved: _Solved, tangents: tuple[Any, ...]
) -> Array:
    """A term for a derivative: zero if it can be trusted, and NaN otherwise.

    It is linear in every tangent, so that in reverse mode the NaN reaches each input, even
    one whose effect on the gradient is structurally zero.
    """
    dtype = vectors.scalar_dtype(solved.x)
    doubt = jnp.zeros((), dtype)
    if not options.approximate:
        factor = jnp.where(solved.at_minimum, doubt, jnp.nan)
        for tangent in _moving(objective.operands, tangents).values():
            doubt += factor * jnp.sum(jnp.real(tangent).astype(dtype))
    return doubt
