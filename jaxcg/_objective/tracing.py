"""Trace a user's functions, on every call, into a program and the arrays that it reads.

Only a trace can tell what a function reads. All of that, through `args` or by closure, becomes an
operand, so one compiled solver serves new values and derivatives reach captured ones.
"""

import contextlib
import functools
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from chex import ArrayTree

from jaxcg._arrays import control
from jaxcg._objective import arguments, narrowing, tables
from jaxcg._objective.narrowing import Loss
from jaxcg._objective.program import Operands, Program
from jaxcg._objective.stages import Traced, operands_of, trace_all

_BY_SCIPY = "call scipy.optimize.minimize(fun, x0, method=jaxcg.as_scipy())"
_ON_THE_HOST = "wrap it in jax.pure_callback, with a derivative wrapped likewise"
_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
_JITTED = type(jax.jit(abs))


class Functions(NamedTuple):
    """What the user gave. Any of it may be a pytree that holds arrays."""

    fun: Callable[..., Any]
    jac: Callable[..., Any] | bool | None
    has_aux: bool
    preconditioner: Callable[[ArrayTree], ArrayTree] | None


# The last trace of each `jax.jit` function, which holds for as long as JAX's own does.
_of_jitted: weakref.WeakKeyDictionary[Any, tuple[Any, Traced]] = weakref.WeakKeyDictionary()


def trace(
    functions: Functions, x: ArrayTree, args: tuple[Any, ...], names: Sequence[str] = ()
) -> tuple[Program, Operands]:
    """The program for parameters like `x`, and its operands.

    If `functions.fun` is a wrapper of ours, `names` are those of `args`, the user's function first.
    """
    axes = control.varying_axes(x)
    program, operands = _trace(functions, control.varying(axes, x), args, names)
    if axes - program.axes:
        raise ValueError(
            "Inside `shard_map`, `x0` differs between devices but `fun` does not. To solve one "
            "problem over a mesh, call `minimize` outside `shard_map` with a sharded `x0`."
        )
    if program.axes - axes:  # each device has a problem of its own, and so its own gradient
        return _trace(functions, control.varying(program.axes, x), args, names)
    return program, operands


def _trace(
    functions: Functions, x: ArrayTree, args: tuple[Any, ...], names: Sequence[str]
) -> tuple[Program, Operands]:
    fun, switches = functions.fun, (functions.jac is True, functions.has_aux)
    tree = fun, functions.jac if callable(functions.jac) else None, functions.preconditioner, args
    leaves, treedef = jax.tree.flatten(tree)
    key, last = None, None
    if (jaxprs := _jitted_jaxprs(functions, x, args)) is not None:
        last = _of_jitted.get(fun)

    def name(index: int) -> str:
        first, *path = jax.tree.leaves_with_path(tree)[index][0]
        root = ("fun", "jac", "preconditioner", "args")[first.idx]
        if root == "args" and names:
            root = names[path.pop(0).idx]
        return root + jax.tree_util.keystr(tuple(path))

    for attempt, (given, indices) in enumerate(arguments.attempts(leaves)):
        tracing = functools.partial(trace_all, treedef, given, *switches, x)
        try:
            if jaxprs is None or attempt:
                traced, losses = _trace_whole(tracing, fun, given, indices)
                break
            fixed = [(type(leaf), leaf) for i, leaf in enumerate(leaves) if i not in indices]
            key = jaxprs, switches, treedef, jax.tree.structure(x), indices, fixed[len(jaxprs) :]
            traced = last[1] if last is not None and last[0] == key else tracing(indices)
            _of_jitted[fun] = key, traced
            losses = _losses(
                given, [source for source in traced.sources if isinstance(source, int)]
            )
            break
        except Exception as caught:
            error = caught
    else:
        if "masked" in str(error) and any(masked := list(map(tables.is_masked, leaves))):
            raise tables.mask_refused(name(masked.index(True))) from error
        if not isinstance(error, _NEEDS_VALUES):
            raise error
        what, remedy = (names[0], _ON_THE_HOST) if names else ("fun", _BY_SCIPY)
        raise TypeError(
            f"JAX cannot trace `{what}` (or its derivative): it needs the value of a traced array. "
            f"Write it with jax.numpy, and jnp.where in place of `if`; or keep it and {remedy}."
        ) from error
    operands = tuple(map(narrowing.owned, operands_of(traced.sources, given)))
    for index, loss in losses.items():
        if loss.reaches(operands):
            loss.report(name(index))
    return traced.program, operands


def _trace_whole(
    tracing: Callable[..., Traced], fun: Any, leaves: Sequence[Any], indices: frozenset[int]
) -> tuple[Traced, dict[int, Loss]]:
    """Trace again, with NumPy arguments left as they are, if NumPy's own arithmetic does better."""
    unseen = [index for index in range(len(leaves)) if index not in indices]
    if not any(map(narrowing.is_wide, leaves)):
        return tracing(indices), _losses(leaves, unseen)
    could = arguments.last_time(fun, leaves)

    def leaving(chosen: set[int]) -> Traced | None:
        """With these left too, if `fun` can do with that."""
        left = indices & (chosen | {index for index in could if could[index]})
        with contextlib.suppress(Exception):
            traced = tracing(indices - left, left)
            could.update(dict.fromkeys(chosen, True))
            return traced
        return None

    traced = leaving(set()) if any(could.values()) else None
    if traced is None:
        traced = tracing(indices)
        for index in [index for index in could if could[index]]:
            del could[index]
    read = [source for source in traced.sources if isinstance(source, int)]
    losses = _losses(leaves, [*read, *unseen, *filter(could.get, could)])
    while True:
        wanted = traced.computed | set(losses) if losses else traced.computed - traced.fixed
        wanted = {
            i for i in wanted & indices if i not in could and arguments.may_be_left(leaves[i])
        }
        if not wanted:
            return traced, losses
        groups = [wanted, *({index} for index in sorted(wanted) if len(wanted) > 1)]
        for group in groups:
            if not group <= could.keys():
                traced = leaving(group) or traced
        could.update({index: False for index in wanted if index not in could})


def _losses(leaves: Sequence[Any], indices: Sequence[int]) -> dict[int, Loss]:
    found = {index: narrowing.loss_in(tables.numbers_in(leaves[index])) for index in indices}
    return {index: loss for index, loss in found.items() if loss is not None}


def _jitted_jaxprs(functions: Functions, x: ArrayTree, args: tuple[Any, ...]) -> list[Any] | None:
    """JAX's cached traces, if every function is jitted."""
    given: list[Any] = [function for function in functions[:2] if callable(function)]
    if functions.preconditioner is None and all(type(f) is _JITTED for f in given):
        with contextlib.suppress(Exception):  # the full trace will explain
            return [function.trace(x, *args).jaxpr for function in given]
    return None
