"""Data that are neither JAX's nor plain NumPy: pandas objects, masked arrays and the like."""

import functools
import operator
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_OPERATORS = "add", "sub", "mul", "truediv", "pow", "matmul"


def is_masked(leaf: Any) -> bool:
    return isinstance(leaf, np.ma.MaskedArray)


def mask_refused(name: str) -> TypeError:
    return TypeError(
        f"`{name}` is a masked array, and JAX has no masks. Pass its `.compressed()`, or its "
        "`.filled(0)` with weights of `~mask`."
    )


def as_array(leaf: Any) -> Any:
    """The plain array that it holds, unless that would drop a mask."""
    if is_masked(leaf):
        return leaf if np.ma.is_masked(leaf) else np.asarray(leaf)
    foreign = hasattr(leaf, "__array__") and not isinstance(leaf, jax.Array | np.generic | type)
    return np.asarray(leaf) if foreign else leaf


def numbers_in(leaf: Any) -> Any:
    """Of a pandas object, its numeric columns as an array."""
    pandas = sys.modules.get("pandas")
    if pandas is None or not isinstance(leaf, pandas.Series | pandas.DataFrame):
        return leaf
    return np.asarray(leaf.select_dtypes("number") if leaf.ndim == 2 else leaf)


def for_tracing(leaf: Any) -> Any:
    """A pandas object that keeps its own methods, and turns into an array where it meets JAX's."""
    pandas = sys.modules.get("pandas")
    if pandas is None or type(leaf) not in (pandas.Series, pandas.DataFrame):
        return leaf
    series, frame = _subclasses(pandas)
    return (series if type(leaf) is pandas.Series else frame)(leaf)


@functools.cache
def _subclasses(pandas: Any) -> tuple[type, type]:
    def method(base: type, name: str, apply: Callable[[Any, Any], Any]) -> Any:
        def call(self: Any, other: Any) -> Any:
            if isinstance(other, jax.Array):
                return apply(jnp.asarray(self.to_numpy()), other)
            return getattr(base, name)(self, other)

        return call

    def subclass(base: type, **makers: int) -> type:
        members = {name: property(lambda _, i=i: made[i]) for name, i in makers.items()}  # type: ignore[misc]
        for name in _OPERATORS:
            members[f"__{name}__"] = method(base, f"__{name}__", getattr(operator, name))
            swapped = functools.partial(_swapped, getattr(operator, name))
            members[f"__r{name}__"] = method(base, f"__r{name}__", swapped)
        return type(base.__name__, (base,), members)

    made = (
        subclass(pandas.Series, _constructor=0, _constructor_expanddim=1),
        subclass(pandas.DataFrame, _constructor=1, _constructor_sliced=0),
    )
    return made


def _swapped(apply: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    return apply(right, left)
