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
from jax.tree_util import Partial

from jaxcg._arrays.box import VectorBox
from jaxcg._arrays.vectors import Vector, select
from jaxcg._derivatives import doubt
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
    sides: Vector | None = None  # which bounds hold
    insets: Vector | None = None  # as in `PinnedObjective`
    preconditioner: Partial | None = None  # for a program that has none

    def objective(self, program: Program, operands: Operands) -> TracedObjective:
        if self.sides is None or self.insets is None:
            return TracedObjective(program, operands, self.preconditioner)
        return PinnedObjective(
            program, operands, self.preconditioner, sides=self.sides, insets=self.insets
        )


def attach(
    program: Program,
    options: Implicit,
    operands: Operands,
    bounds: Any,
    result: Result,
    preconditioner: Partial | None = None,
) -> Result:
    """The same result, with `x`, `fun` and `aux` differentiable in `operands` and `bounds`."""
    layout = program.layout
    if program.canonical is not None:
        result = program.canonical(jax.lax.stop_gradient(operands), result)
    solved = _Solved(
        x=layout.pack(result.x),
        fun=result.fun,
        at_minimum=result.at_minimum,
        preconditioner=preconditioner,
    )
    if bounds is not None:
        box = VectorBox.of(layout, bounds, solved.x)
        insets = jax.lax.stop_gradient(box.insets(solved.x))
        solved = solved._replace(sides=layout.pack(result.active), insets=insets)
        operands = (*operands, *box.lower, *box.upper)
    x, objective = (
        _solution(program, options, solved, operands),
        solved.objective(program, operands),
    )
    if isinstance(objective, PinnedObjective):
        # A failed solve keeps the NaN in its derivative, on a bound too.
        x = select(solved.at_minimum | options.approximate, objective.pin(x), x)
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
    with program.at_its_precision(), explained(_ADVICE):
        drift = push(
            objective.linearise,
            lambda operands: solved.objective(program, operands).evaluate(beside).gradient,
            operands,
            tangents[1],
        )
        shift = solve_hessian(options, objective, beside, drift)
    changes = tuple(-a.astype(b.dtype) for a, b in zip(shift, x, strict=True))
    return x, _doubted(options, solved, changes, operands, tangents[1])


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
    with program.at_its_precision(), explained(_ADVICE):
        change = push(
            objective.linearise,
            lambda moved: solved.objective(program, moved).value(x),
            operands,
            tangents[1],
        )
    change = _doubted(options, solved, change.astype(solved.fun.dtype), operands, tangents[1])
    return _value(program, options, solved, operands), change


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
    with program.at_its_precision():
        change = push(objective.linearise, evaluate, x + operands, tangents[1] + tangents[2])
    return _aux(program, aux, x, operands), change


def _nudged(block: Array) -> Array:
    """JAX's second derivative of abs(z) ** 2 is wrong at exactly 0, where a solve may well end."""
    if not jnp.iscomplexobj(block):
        return block
    limits = jnp.finfo(block.dtype)
    return block * (1 + 2 * float(limits.eps)) + float(limits.tiny) ** 0.25


def _floating(leaves: list[Any]) -> list[Array]:
    return [leaf for leaf in leaves if jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact)]


def push(
    linearise: Callable[[Any, Any], Any], function: Callable[[Any], Any], inputs: Any, tangents: Any
) -> Any:
    """The change in `function` for these tangents; inputs that do not move cost nothing."""
    leaves, structure = jax.tree.flatten(inputs)
    moved_by = moving(tuple(leaves), tuple(jax.tree.leaves(tangents)))

    def of_moving(moved: dict[int, Any]) -> Any:
        return function(
            jax.tree.unflatten(structure, [moved.get(*pair) for pair in enumerate(leaves)])
        )

    return linearise(of_moving, {index: leaves[index] for index in moved_by})(moved_by)


def moving(inputs: tuple[Any, ...], tangents: tuple[Any, ...]) -> dict[int, Array]:
    """By index, the tangents that are not known to be zero."""
    return {
        index: tangent
        for index, tangent in enumerate(tangents)
        if not isinstance(tangent, SymbolicZero) and _floating([inputs[index]])
    }


def _doubted(options: Implicit, solved: _Solved, changes: Any, operands: Any, tangents: Any) -> Any:
    if options.approximate:
        return changes
    return doubt.spoilt(solved.at_minimum, changes, moving(operands, tangents).values())


@jax.custom_jvp
def without_derivative(outputs: Any, operands: Operands) -> Any:
    """The outputs, with NaN for their derivative in the operands, where JAX would give zero."""
    return outputs


@functools.partial(without_derivative.defjvp, symbolic_zeros=True)
def _without_derivative_jvp(primals: Any, tangents: Any) -> Any:
    outputs, operands = primals
    zeros, moved_by = jax.tree.map(jnp.zeros_like, outputs), moving(operands, tangents[1])
    return without_derivative(*primals), doubt.spoilt(jnp.array(False), zeros, moved_by.values())
