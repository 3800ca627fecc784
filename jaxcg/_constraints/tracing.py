"""The user's constraints, traced into one more stage of the objective's program."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array

from jaxcg._arrays import prefixes, vectors
from jaxcg._constraints.kinds import Range
from jaxcg._objective.outputs import ARRAY_TYPES
from jaxcg._objective.program import Operands, Program
from jaxcg._objective.tracing import Functions, trace


class Rows(NamedTuple):
    """All the constraints as flat arrays: lower ≤ values ≤ upper."""

    values: Array
    lower: Array
    upper: Array
    outputs: Any = None  # of each constraint, as it returned them
    equalities: Any = None  # those outputs that must equal their limits


def with_constraints(
    program: Program,
    operands: Operands,
    ranges: tuple[Range, ...],
    x: ArrayTree,
    args: tuple[Any, ...],
) -> tuple[Program, Operands]:
    ranges = tuple(given._replace(jac=None) for given in ranges)
    fun = program.objective.shapes.fun
    functions = Functions(_as_objective, None, True, None)
    own, more = trace(functions, x, (ranges, args, fun.dtype.name), ("constraints", "args", ""))
    if own.gradient is not None:
        raise TypeError(
            "A custom derivative rule in `constraints` captures a traced value. Pass that value "
            "to the function with the rule, as one of its arguments."
        )
    stage = own.objective._replace(
        positions=tuple(len(operands) + p for p in own.objective.positions)
    )
    program = dataclasses.replace(program, constraints=stage, rules=program.rules + own.rules)
    return program, (*operands, *more)


def rows_at(program: Program, operands: Operands, x: ArrayTree) -> Rows:
    assert program.constraints is not None
    return program.constraints(operands, x).aux


def shapes_of(program: Program) -> Rows:
    assert program.constraints is not None
    return program.constraints.shapes.aux


def _as_objective(
    x: ArrayTree, ranges: Sequence[Range], args: tuple[Any, ...], fun_dtype: str
) -> tuple[Array, Rows]:
    names = [f"constraints[{index}]" for index in range(len(ranges))]
    outputs = [
        _checked(name, _called(name, c, x, args)) for name, c in zip(names, ranges, strict=True)
    ]
    dtype = vectors.scalar_dtype([jnp.zeros((), fun_dtype), *jax.tree.leaves((x, outputs))])

    def flat(parts: Any) -> Array:
        return jnp.concatenate([jnp.ravel(leaf).astype(dtype) for leaf in jax.tree.leaves(parts)])

    each = list(zip(names, ranges, outputs, strict=True))
    rows = Rows(
        values=flat(outputs),
        lower=flat([limits_like(name, c.lower, -np.inf, output) for name, c, output in each]),
        upper=flat([limits_like(name, c.upper, np.inf, output) for name, c, output in each]),
        outputs=outputs,
        equalities=[output for _, c, output in each if c.is_equality],
    )
    return jnp.sum(rows.values), rows


def _called(name: str, constraint: Range, x: ArrayTree, args: tuple[Any, ...]) -> Any:
    try:
        return constraint(x, args)
    except Exception as error:
        if args and constraint.own_args is None:
            error.add_note(f"`{name}` is called as c(x, *args). To ignore them: lambda x, *_: ...")
        raise


def _checked(name: str, output: Any) -> Any:
    def check(leaf: Any) -> Array:
        dtype = jnp.result_type(leaf) if isinstance(leaf, ARRAY_TYPES) else None
        if dtype is not None and dtype.kind == "b":
            raise TypeError(
                f"`{name}` returned a comparison, which has no slope. Return the quantity itself: "
                "for c(x) <= 3, write jaxcg.AtMost(c, 3)."
            )
        if dtype is None or not jnp.issubdtype(dtype, jnp.floating):
            raise TypeError(
                f"`{name}` returned something of type {dtype or type(leaf).__name__}; return real "
                "floating-point arrays (for a complex z, z.real and z.imag)."
            )
        return jnp.asarray(leaf)

    if not jax.tree.leaves(output):
        raise TypeError(f"`{name}` returned {output!r}; return an array, or a pytree of arrays.")
    return jax.tree.map(check, output)


def limits_like(name: str, limit: Any, missing: float, output: Any) -> list[Array]:
    """An array for each leaf of what a constraint returned."""
    found = []
    for path, part, leaf in prefixes.by_leaf(f"{name}.limit", limit, "c(x)", output):
        try:
            array = jnp.asarray(missing if part is None else part).astype(leaf.dtype)
            found.append(jnp.broadcast_to(array, leaf.shape))
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"The limit of `{name}` does not fit `c(x){path}`. Pass a real number, or an "
                f"array that broadcasts to {leaf.shape}."
            ) from error
    return found
