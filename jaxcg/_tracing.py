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
from jax import Array

from jaxcg._layout import Layout
from jaxcg._trace_cache import TraceCache

Operands = tuple[Any, ...]

_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
# What is passed as an operand, from most to least. A Python int may be a size and a NumPy
# array a mask; if tracing fails, such leaves are fixed at their values instead.
_OPERAND_TYPES = (
    (jax.Array, jax.ShapeDtypeStruct, np.ndarray, np.generic, float, complex, int),
    (jax.Array, jax.ShapeDtypeStruct, np.ndarray, np.inexact, float, complex),
    (jax.Array, jax.ShapeDtypeStruct),
)


class Functions(NamedTuple):
    """What the user gave. Any of it may be a pytree that holds arrays."""

    fun: Callable[..., Any]
    jac: Callable[..., Any] | bool | None
    has_aux: bool
    preconditioner: Callable[[ArrayTree], ArrayTree] | None


class Evaluation(NamedTuple):
    """What the objective returned; a gradient only if it came with the value."""

    fun: Array
    aux: Any
    gradient: Any


class Stage(NamedTuple):
    """One traced function of the parameters."""

    jaxpr: Any
    shapes: Any
    constants: slice  # where in the operands
    arguments: slice

    def __call__(self, operands: Operands, x: ArrayTree) -> Any:
        inputs = [*operands[self.arguments], *jax.tree.leaves(x)]
        outputs = jax.core.eval_jaxpr(self.jaxpr, operands[self.constants], *inputs)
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
    for types in _OPERAND_TYPES:
        mask = tuple(isinstance(leaf, types) and _is_numeric(leaf) for leaf in leaves)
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
        except (TypeError, IndexError, ValueError) as error:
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
    return not isinstance(leaf, int) or (type(leaf) in (int, bool) and abs(leaf) < 2**31)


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
        start = len(arguments) + len(constants)
        constants.extend(closed.consts)
        where = slice(start, start + len(closed.consts))
        return Stage(closed.jaxpr, shapes, where, slice(len(arguments)))

    def objective(arguments: Operands, x: ArrayTree) -> Evaluation:
        fun, jac, preconditioner, args = rebuild(arguments)
        present.extend([jac is not None, preconditioner is not None])
        return _checked_output(fun(x, *args), x, paired, has_aux)

    def gradient(arguments: Operands, x: ArrayTree) -> ArrayTree:
        _, jac, _, args = rebuild(arguments)
        return _checked_like("`jac`", jac(x, *args), x)

    def precondition(arguments: Operands, x: ArrayTree) -> ArrayTree:
        return _checked_like("`preconditioner`", rebuild(arguments)[2](x), x)

    program = Program(
        Layout.of(x),
        stage(objective),
        stage(gradient) if present[0] else None,
        stage(precondition) if present[1] else None,
    )
    captures_tracers = any(isinstance(constant, jax.core.Tracer) for constant in constants)
    return (program, tuple(constants)), not captures_tracers


def _checked_output(output: Any, x: ArrayTree, paired: bool, has_aux: bool) -> Evaluation:
    gradient = aux = None
    if paired:
        output, gradient = _checked_pair(output, "jac=True", "(value, gradient)")
        gradient = _checked_like("With `jac=True`, `fun`", gradient, x)
    if has_aux:
        form = "((value, aux), gradient)" if paired else "(value, aux)"
        output, aux = _checked_pair(output, "has_aux=True", form)
        if not all(isinstance(leaf, _OPERAND_TYPES[0]) for leaf in jax.tree.leaves(aux)):
            raise TypeError("With `has_aux=True`, aux may hold only arrays. Leave the rest out.")
    if isinstance(output, tuple | list) and len(output) == 2:
        raise TypeError(
            "`fun` returned a pair. Pass `has_aux=True` if it is (value, aux), or `jac=True` if "
            "it is (value, gradient)."
        )
    if not isinstance(output, _OPERAND_TYPES[0]):
        raise TypeError(f"`fun` returned a {type(output).__name__}; return one real scalar.")
    value = jnp.asarray(output)
    if value.size != 1:
        raise TypeError(
            f"`fun` returned an array of shape {value.shape}; return one real scalar, such as "
            "the sum of its squares."
        )
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(
            f"`fun` returned a value of dtype {value.dtype}; return a real floating-point "
            "scalar (for a complex z, z.real or abs(z) ** 2)."
        )
    return Evaluation(value.reshape(()), aux, gradient)


def _checked_pair(output: Any, option: str, form: str) -> tuple[Any, Any]:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(f"With `{option}`, `fun` must return {form}. Do so, or drop the option.")
    return output[0], output[1]


def _checked_like(who: str, output: Any, x: ArrayTree) -> ArrayTree:
    try:
        cast = jax.tree.map(lambda like, leaf: jnp.asarray(leaf).astype(like.dtype), x, output)
        if jax.tree.map(jnp.shape, cast) == jax.tree.map(jnp.shape, x):
            return cast
    except (TypeError, ValueError):
        pass
    raise TypeError(
        f"{who} returned {jax.tree.map(jnp.shape, output)} where `x0` has the structure and "
        f"shapes {jax.tree.map(jnp.shape, x)}. Return a pytree shaped like `x0`."
    )
