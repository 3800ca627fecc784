"""Trace a user's functions once, into a program and the arrays that it reads.

Everything the functions depend on, through `args` or by closure, becomes an explicit operand.
That lets one compiled solver serve new values, and lets derivatives reach captured ones.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree

from jaxcg._arrays.layout import Layout
from jaxcg._objective.outputs import ARRAY_TYPES, Evaluation, checked_like, checked_output
from jaxcg._objective.trace_cache import TraceCache

Operands = tuple[Any, ...]

_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
# What is passed as an operand, from most to least. An integer may be a size and an array a
# mask; if tracing fails, more and more leaves are fixed at their values instead.
_OPERAND_TESTS: tuple[Callable[[Any], bool], ...] = (
    lambda leaf: True,
    lambda leaf: not isinstance(leaf, int),
    lambda leaf: not isinstance(leaf, int | np.integer | np.bool_),
    lambda leaf: isinstance(leaf, jax.Array | jax.ShapeDtypeStruct),
    lambda leaf: (
        isinstance(leaf, jax.core.Tracer | jax.ShapeDtypeStruct)
        or (isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jnp.inexact))
    ),
)


class Functions(NamedTuple):
    """What the user gave. Any of it may be a pytree that holds arrays."""

    fun: Callable[..., Any]
    jac: Callable[..., Any] | bool | None
    has_aux: bool
    preconditioner: Callable[[ArrayTree], ArrayTree] | None


class Stage(NamedTuple):
    """One traced function of the parameters."""

    jaxpr: Any
    shapes: Any
    constants: slice  # where in the operands
    arguments: slice

    def __call__(self, operands: Operands, x: ArrayTree) -> Any:
        inputs = [*operands[self.constants], *operands[self.arguments], *jax.tree.leaves(x)]
        outputs = jax.core.eval_jaxpr(self.jaxpr, (), *inputs)
        return jax.tree.unflatten(jax.tree.structure(self.shapes), outputs)


@dataclasses.dataclass(eq=False)
class Program:
    """The traced functions, and the solvers compiled around them."""

    layout: Layout
    objective: Stage
    gradient: Stage | None
    preconditioner: Stage | None
    _jitted: dict[Hashable, Any] = dataclasses.field(default_factory=dict)

    def jit(self, function: Callable[..., Any], *statics: Hashable) -> Callable[..., Any]:
        """`function(program, *statics, ...)` compiled, for as long as this program lives."""
        key = function, statics
        if key not in self._jitted:
            if len(self._jitted) >= 64:
                del self._jitted[next(iter(self._jitted))]
            self._jitted[key] = jax.jit(functools.partial(function, self, *statics))
        return self._jitted[key]

    @functools.cached_property
    def reverse_only(self) -> bool:
        """Whether a `custom_vjp` inside rules out forward-mode differentiation."""
        stages = [stage for stage in (self.objective, self.gradient) if stage is not None]
        return any("custom_vjp" in str(stage.jaxpr) for stage in stages)


_cache: TraceCache[tuple[Program, Operands]] = TraceCache()


def trace(functions: Functions, x: ArrayTree, args: tuple[Any, ...]) -> tuple[Program, Operands]:
    """The program for parameters like `x`, from the cache if it can be, and its operands."""
    switches = functions.jac is True, functions.has_aux
    jac = functions.jac if callable(functions.jac) else None
    leaves, treedef = jax.tree.flatten((functions.fun, jac, functions.preconditioner, args))
    x_leaves, x_treedef = jax.tree.flatten(x)
    settings = jax.config.jax_enable_x64, jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    common = (
        treedef,
        x_treedef,
        tuple(map(jax.typeof, x_leaves)),
        switches,
        settings,
        jax.sharding.get_abstract_mesh(),
    )

    attempts: list[tuple[Any, ...]] = []
    for test in _OPERAND_TESTS:
        mask = tuple(_is_numeric(leaf) and test(leaf) for leaf in leaves)
        arguments = tuple(leaf for leaf, passed in zip(leaves, mask, strict=True) if passed)
        statics = [leaf for leaf, passed in zip(leaves, mask, strict=True) if not passed]
        key = common, mask, tuple(map(jax.typeof, arguments))
        if (found := _cache.get(key, statics)) is not None:
            return found[0], arguments + found[1]
        if not attempts or attempts[-1][1] != mask:
            attempts.append((key, mask, arguments, statics))

    for key, mask, arguments, statics in attempts:
        rebuild = functools.partial(_rebuild, treedef, mask, statics)
        try:
            build = functools.partial(_build, rebuild, *switches, arguments, x)
            program, constants = _cache.make(key, statics, build)
            return program, arguments + constants
        except Exception as error:
            if key is not attempts[-1][0]:
                continue
            if not isinstance(error, _NEEDS_VALUES):
                raise
            raise TypeError(
                "JAX cannot trace `fun` (or `jac`): it needs the value of a traced array. Write "
                "it with jax.numpy, and jnp.where in place of `if`; or keep it as it is and call "
                "scipy.optimize.minimize(fun, x0, method=jaxcg.as_scipy())."
            ) from error
    raise AssertionError("unreachable")


def _is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm"
    if isinstance(leaf, int):  # neither a bool nor an enum
        return type(leaf) is int and abs(leaf) < 2**31
    return isinstance(leaf, ARRAY_TYPES)


def _check_integers(jaxpr: Any, arguments: Operands) -> None:
    """A traced Python int means the same only where it is just a real number.

    Elsewhere it would overflow, take integer powers or fail an `isinstance` without a word.
    """
    for argument, variable in zip(arguments, jaxpr.invars, strict=False):
        if isinstance(argument, int):
            uses = [e for e in jaxpr.eqns if any(v is variable for v in e.invars)]
            dtypes = [use.params.get("new_dtype", bool) for use in uses]
            if not dtypes or not all(jnp.issubdtype(dtype, jnp.inexact) for dtype in dtypes):
                raise TypeError("an integer argument is needed as an integer")


def _rebuild(treedef: Any, mask: Sequence[bool], statics: Sequence[Any], arguments: Any) -> Any:
    passed, fixed = iter(arguments), iter(statics)
    return jax.tree.unflatten(treedef, [next(passed if flag else fixed) for flag in mask])


def _build(
    rebuild: Callable[[Any], Any], paired: bool, has_aux: bool, arguments: Operands, x: ArrayTree
) -> tuple[tuple[Program, Operands], bool]:
    constants: list[Any] = []
    present: list[bool] = []

    def stage(function: Callable[[Any, ArrayTree], Any]) -> Stage:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(arguments, x)
        if function is not precondition:
            _check_integers(closed.jaxpr, arguments)
        start = len(arguments) + len(constants)
        constants.extend(closed.consts)
        where = slice(start, start + len(closed.consts))
        # Traced again with its constants as inputs, the program keeps no captured tracer alive.
        replay = functools.partial(jax.core.eval_jaxpr, closed.jaxpr)
        opened = jax.make_jaxpr(replay)(closed.consts, *arguments, *jax.tree.leaves(x))
        return Stage(opened.jaxpr, shapes, where, slice(len(arguments)))

    def objective(arguments: Operands, x: ArrayTree) -> Evaluation:
        fun, jac, preconditioner, args = rebuild(arguments)
        present.extend([jac is not None, preconditioner is not None])
        return checked_output(fun(x, *args), x, paired, has_aux)

    def gradient(arguments: Operands, x: ArrayTree) -> ArrayTree:
        _, jac, _, args = rebuild(arguments)
        if jac is None:
            return jax.grad(lambda x: objective(arguments, x).fun)(x)
        return checked_like("`jac`", jac(x, *args), x)

    def precondition(arguments: Operands, x: ArrayTree) -> ArrayTree:
        return checked_like("`preconditioner`", rebuild(arguments)[2](x), x)

    value = stage(objective)
    separate = present[0] or not (paired or _can_replay_rules(value, (*arguments, *constants), x))
    program = Program(
        Layout.of(x),
        value,
        stage(gradient) if separate else None,
        stage(precondition) if present[1] else None,
    )
    captures_tracers = any(isinstance(constant, jax.core.Tracer) for constant in constants)
    return (program, tuple(constants)), not captures_tracers


def _can_replay_rules(value: Stage, operands: Operands, x: ArrayTree) -> bool:
    """False if a custom derivative defined inside `fun` captured one of its arguments.

    Such a rule can run only while `fun` itself is being traced.
    """
    if not any(e.primitive.name.startswith("custom_") for e in value.jaxpr.eqns):
        return True
    try:
        closed = jax.make_jaxpr(jax.grad(lambda x, o: value(o, x).fun))(x, operands)
    except jax.errors.UnexpectedTracerError:
        return False
    except (NotImplementedError, TypeError, ValueError):
        return True  # the solver will explain
    return not any(isinstance(constant, jax.core.Tracer) for constant in closed.consts)
