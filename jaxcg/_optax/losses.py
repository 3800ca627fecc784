"""The `value_fn` of an optax call, as a program of the leaves that are trained."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from jaxcg._objective.narrowing import owned
from jaxcg._objective.program import Operands, Program
from jaxcg._objective.tracing import Functions, trace
from jaxcg._optax import chains

_NAMES = "value_fn", "params", "extra"


def moving(params: Any, grad: Any) -> ArrayTree:
    """A leaf with no gradient, such as a dropout rate, is no parameter."""
    return trainable(merge(lambda g, p: None if g is None else p, grad, params))


def traced(
    value_fn: Callable[..., Any],
    x: ArrayTree,
    params: Any,
    extra: dict[str, Any],
    preconditioner: Any = None,
) -> tuple[Program, Operands]:
    """As a function of `x`, the moving part of `params`."""
    fixed = merge(lambda moves, leaf: leaf if moves is None else None, x, params)
    args = value_fn, fixed, chains.taken_by(value_fn, extra)
    return trace(Functions(_loss, None, False, preconditioner), x, args, _NAMES)


def completed(change: ArrayTree, params: Any, grad: Any) -> Any:
    """Integer leaves get zeros, since optax.apply_updates cannot add None to them."""
    return fill(
        change, merge(lambda g, p: None if g is None or is_trainable(p) else 0 * p, grad, params)
    )


def is_trainable(leaf: Any) -> bool:
    floating = hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.inexact)
    return floating or isinstance(leaf, float)


def trainable(params: Any) -> ArrayTree:
    """The floating leaves. Others, such as an Equinox module's functions, become None."""

    def keep(leaf: Any) -> Array | None:
        return jnp.asarray(owned(leaf), jnp.result_type(leaf)) if is_trainable(leaf) else None

    return jax.tree.map(keep, params)


def _loss(x: ArrayTree, value_fn: Callable[..., Any], fixed: Any, extra: dict[str, Any]) -> Any:
    return without_aux(value_fn(fill(x, fixed), **extra))


def merge(function: Callable[[Any, Any], Any], holed: Any, other: Any) -> Any:
    """`jax.tree.map` that also visits the places where the first tree has None."""
    return jax.tree.map(function, holed, other, is_leaf=lambda leaf: leaf is None)


def fill(holed: Any, other: Any) -> Any:
    return merge(lambda leaf, filler: filler if leaf is None else leaf, holed, other)


def without_aux(output: Any) -> Any:
    return output[0] if isinstance(output, tuple | list) else output
