"""Trace a user's functions, on every call, into a program and the arrays that it reads.

Only a trace can tell what a function reads. All of that, through `args` or by closure, becomes an
operand, so one compiled solver serves new values and derivatives reach captured ones.
"""

import contextlib
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree

from jaxcg._arrays import control
from jaxcg._arrays.layout import Layout
from jaxcg._objective.lifting import lift
from jaxcg._objective.outputs import ARRAY_TYPES, Evaluation, checked_like, checked_output
from jaxcg._objective.program import Operands, Program, Stage, is_ref
from jaxcg._objective.rules import CapturedTracer, rule_signatures, shape_of
from jaxcg._objective.signature import Signature

_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
# Which arguments are traced, in the order tried. A traced Python int could overflow, and an
# array may be a mask; if tracing fails, more and more are left as they are.
_TRACED_TESTS: tuple[Callable[[Any], bool], ...] = (
    lambda leaf: not isinstance(leaf, int),
    lambda leaf: True,
    lambda leaf: not isinstance(leaf, int | np.integer | np.bool_),
    lambda leaf: isinstance(leaf, jax.Array | jax.ShapeDtypeStruct),
    lambda leaf: (
        isinstance(leaf, jax.core.Tracer | jax.ShapeDtypeStruct)
        or (isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jnp.inexact))
    ),
)
_WRITES = "WriteEffect", "AccumEffect"
_JITTED = type(jax.jit(abs))


class Functions(NamedTuple):
    """What the user gave. Any of it may be a pytree that holds arrays."""

    fun: Callable[..., Any]
    jac: Callable[..., Any] | bool | None
    has_aux: bool
    preconditioner: Callable[[ArrayTree], ArrayTree] | None


# Where each operand comes from: the index of one of the user's leaves, or a constant in a tuple.
_Sources = list[int | tuple[Any]]
_Traced = tuple[Program, _Sources]


# The last trace of each `jax.jit` function, which holds for as long as JAX's own does.
_of_jitted: weakref.WeakKeyDictionary[Any, tuple[Any, _Traced]] = weakref.WeakKeyDictionary()


def trace(functions: Functions, x: ArrayTree, args: tuple[Any, ...]) -> tuple[Program, Operands]:
    """The program for parameters like `x`, and its operands."""
    axes = control.varying_axes(x)
    program, operands = _trace(functions, control.varying(axes, x), args)
    if axes - program.axes:
        raise ValueError(
            "Inside `shard_map`, `x0` differs between devices but `fun` does not. To solve one "
            "problem over a mesh, call `minimize` outside `shard_map` with a sharded `x0`."
        )
    if program.axes - axes:  # each device has a problem of its own, and so its own gradient
        return _trace(functions, control.varying(program.axes, x), args)
    return program, operands


def _trace(functions: Functions, x: ArrayTree, args: tuple[Any, ...]) -> tuple[Program, Operands]:
    fun, switches = functions.fun, (functions.jac is True, functions.has_aux)
    jac = functions.jac if callable(functions.jac) else None
    leaves, treedef = jax.tree.flatten((fun, jac, functions.preconditioner, args))
    masks = (tuple(_is_numeric(leaf) and test(leaf) for leaf in leaves) for test in _TRACED_TESTS)
    tried = [next(masks)]

    key = None
    if (jaxprs := _jitted_jaxprs(functions, x, args)) is not None:
        fixed = [(type(leaf), leaf) for leaf in leaves[len(jaxprs) :] if not _is_array(leaf)]
        key = jaxprs, switches, treedef, jax.tree.structure(x), tried[0], fixed
        if (last := _of_jitted.get(fun)) is not None and last[0] == key:
            return last[1][0], _operands(last[1][1], leaves)

    while True:
        try:
            traced = _trace_all(treedef, leaves, tried[-1], *switches, x)
            break
        except Exception as error:
            if mask := next((mask for mask in masks if mask not in tried), None):
                tried.append(mask)
            elif isinstance(error, _NEEDS_VALUES):
                raise TypeError(
                    "JAX cannot trace `fun` (or `jac`): it needs the value of a traced array. "
                    "Write it with jax.numpy, and jnp.where in place of `if`; or keep it as it is "
                    "and call scipy.optimize.minimize(fun, x0, method=jaxcg.as_scipy())."
                ) from error
            else:
                raise
    if key is not None and len(tried) == 1:
        _of_jitted[fun] = key, traced
    return traced[0], _operands(traced[1], leaves)


def _operands(sources: _Sources, leaves: Sequence[Any]) -> Operands:
    return tuple(leaves[s] if isinstance(s, int) else _current(s[0]) for s in sources)


def _current(constant: Any) -> Any:
    held = isinstance(constant, jax.Ref | jax.core.Tracer) and is_ref(jax.typeof(constant))
    return constant[...] if held else constant


def _jitted_jaxprs(functions: Functions, x: ArrayTree, args: tuple[Any, ...]) -> list[Any] | None:
    """JAX's cached traces, if every function is jitted."""
    given: list[Any] = [function for function in functions[:2] if callable(function)]
    if functions.preconditioner is None and all(type(f) is _JITTED for f in given):
        with contextlib.suppress(Exception):  # the full trace will explain
            return [function.trace(x, *args).jaxpr for function in given]
    return None


def _is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm"
    if isinstance(leaf, int):  # neither a bool nor an enum
        return type(leaf) is int and abs(leaf) < 2**31
    return isinstance(leaf, ARRAY_TYPES)


def _is_array(leaf: Any) -> bool:
    return _is_numeric(leaf) and not isinstance(leaf, int)


def _trace_all(
    treedef: Any,
    leaves: Sequence[Any],
    mask: Sequence[bool],
    paired: bool,
    has_aux: bool,
    x: ArrayTree,
) -> _Traced:
    """The functions traced here are made anew, so JAX cannot answer from its cache."""
    indices = [index for index, traced in enumerate(mask) if traced]
    sources: _Sources = []
    places: dict[int, int] = {}
    rules: list[Signature] = []

    def given(arguments: Sequence[Any]) -> Any:
        passed = dict(zip(indices, arguments, strict=True))
        return jax.tree.unflatten(treedef, [passed.get(i, leaf) for i, leaf in enumerate(leaves)])

    def objective(arguments: Sequence[Any], x: ArrayTree) -> Evaluation:
        fun, _, _, args = given(arguments)
        return checked_output(fun(x, *args), x, paired, has_aux)

    def gradient(arguments: Sequence[Any], x: ArrayTree) -> ArrayTree:
        _, jac, _, args = given(arguments)
        if jac is None:
            return jax.grad(lambda x: objective(arguments, x).fun)(x)
        return checked_like("`jac`", jac(x, *args), x)

    def precondition(arguments: Sequence[Any], x: ArrayTree) -> ArrayTree:
        return checked_like("`preconditioner`", given(arguments)[2](x), x)

    def position(source: int | tuple[Any]) -> int:
        place = places.setdefault(source, len(sources)) if isinstance(source, int) else len(sources)
        if place == len(sources):
            sources.append(source)
        return place

    def stage(function: Callable[..., Any]) -> tuple[Stage, bool]:
        """The traced function, and whether its derivative rules can be run again."""
        shapes = [shape_of(leaves[index]) for index in indices]
        closed, outputs = jax.make_jaxpr(function, return_shape=True)(shapes, x)
        if any(type(effect).__name__ in _WRITES for effect in closed.effects):
            raise TypeError(
                "`fun` writes to a `jax.Ref` from outside it. Return what it writes, with "
                "`has_aux=True`."
            )
        lifted = lift(closed, len(indices))
        read: _Sources = [
            *(indices[i] for i in lifted.arguments),
            *((c,) for c in lifted.constants),
        ]
        made = Stage(lifted.jaxpr, outputs, tuple(map(position, read)))
        try:
            rules.extend(rule_signatures(made, _operands(sources, leaves), x))
        except CapturedTracer:
            return made, False
        return made, True

    _, has_jac, has_preconditioner, _ = (c != jax.tree.structure(None) for c in treedef.children())
    value, replayable = stage(objective)
    separate = has_jac or not (paired or replayable)
    stages = (
        value,
        stage(gradient)[0] if separate else None,
        stage(precondition)[0] if has_preconditioner else None,
    )
    return Program(Layout.of(x), *stages, tuple(rules)), sources
