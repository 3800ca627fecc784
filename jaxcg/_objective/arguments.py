"""Which of a user's arguments are traced, and which are left as they are."""

import functools
import inspect
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._objective import tables
from jaxcg._objective.narrowing import EXACT_INTEGERS
from jaxcg._objective.outputs import ARRAY_TYPES

# In the order tried. A traced Python int could overflow, and an array may be a mask; if tracing
# fails, more and more are left as they are.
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


def attempts(leaves: Sequence[Any]) -> Iterator[tuple[Sequence[Any], frozenset[int]]]:
    """Each way of passing the leaves, with the indices of those to trace."""

    def ways(given: Sequence[Any]) -> Iterator[tuple[Sequence[Any], frozenset[int]]]:
        tried = set()
        for test in _TRACED_TESTS:
            traced = frozenset(
                i for i, leaf in enumerate(given) if _is_numeric(leaf) and test(leaf)
            )
            if traced not in tried:
                tried.add(traced)
                yield given, traced

    yield from ways(list(map(tables.for_tracing, leaves)))
    arrays = list(map(tables.as_array, leaves))
    if any(array is not leaf for array, leaf in zip(arrays, leaves, strict=True)):
        yield from ways(arrays)


def _is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm" and not tables.is_masked(leaf)
    if isinstance(leaf, int):  # neither a bool nor an enum
        return type(leaf) is int and abs(leaf) < 2**31
    return isinstance(leaf, ARRAY_TYPES)


def may_be_left(leaf: Any) -> bool:
    """An index must not be, since each value of it would be a new program."""
    if isinstance(leaf, float | complex):
        return True
    is_numpy = isinstance(leaf, np.ndarray | np.generic)
    return is_numpy and bool(leaf.ndim or leaf.dtype.kind in "fc" or abs(leaf) > EXACT_INTEGERS)


def last_time(fun: Any, leaves: Sequence[Any]) -> dict[int, bool]:
    """By index, whether an argument could be left when this code was last traced.

    It spares a second trace. Were it stale, `fun` would still see what a plain call gives it.
    """
    kinds: list[Any] = [_code(leaf) if callable(leaf) else type(leaf) for leaf in leaves]
    return _memo((_code(fun), *kinds))


@functools.lru_cache(256)
def _memo(key: Any) -> dict[int, bool]:
    return {}


def _code(function: Any) -> Any:
    while isinstance(function, functools.partial):
        function = function.func
    code = getattr(inspect.unwrap(function), "__code__", None)
    return type(function) if code is None else (code.co_filename, code)
