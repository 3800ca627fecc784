"""A program that is made from another, such as f with a penalty added."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from chex import ArrayTree

from jaxcg._arrays import control
from jaxcg._arrays.layout import Layout
from jaxcg._objective.program import Operands, Program, Stage

_Function = Callable[[Operands, ArrayTree], Any]


def stage_of(function: _Function, operands: Operands, x: ArrayTree) -> Stage:
    """The function must capture no array."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(operands, x)
    return Stage(control.jaxpr_of(closed), shapes, positions=tuple(range(len(operands))))


def own_gradient(program: Program, operands: Operands, x: ArrayTree) -> ArrayTree:
    """The gradient of a program that brings its own."""
    if program.gradient is not None:
        return program.gradient(operands, x)
    return program.objective(operands, x).gradient


def program_of(
    program: Program,
    operands: Operands,
    x: ArrayTree,
    *,
    objective: _Function,
    gradient: _Function,
    constraints: _Function | None,
) -> Program:
    """`operands` begin with those of `program`. `gradient` is used only if that has its own."""
    has_own = program.gradient is not None or program.objective.shapes.gradient is not None
    with program.at_its_precision():
        return dataclasses.replace(
            program,
            layout=Layout.of(x),
            objective=stage_of(objective, operands, x),
            gradient=stage_of(gradient, operands, x) if has_own else None,
            constraints=None if constraints is None else stage_of(constraints, operands, x),
        )
