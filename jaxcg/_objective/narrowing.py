"""What happens to NumPy data on the way into JAX, which by default keeps 32 bits."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcg._checks import warn

_SINGLE = np.finfo(np.float32)
_HUGE, _TINY, _EPS = float(_SINGLE.max), float(_SINGLE.tiny), float(_SINGLE.eps)
EXACT_INTEGERS = 2**24  # in float32
# Of the spread of a column: more rounding than this matters.
_MOST_ROUNDING = 1e-3
# Of its size: a spread below this is itself rounding.
_LEAST_SPREAD = 1e-13
_ROWS_SAMPLED = 512


class Loss(NamedTuple):
    """What 32 bits would do to an array."""

    what: str
    value: Any  # one that it spoils
    entries: int  # the fewest that an array needs to show it

    def reaches(self, operands: Sequence[Any]) -> bool:
        """Whether that value got to JAX as it was, and so was spoilt."""
        for operand in operands:
            if (
                isinstance(operand, np.ndarray | np.generic | float)
                and np.size(operand) >= self.entries
            ):
                array = owned(np.array(operand, copy=None))
                with np.errstate(all="ignore"):
                    if array.itemsize == 4 and np.any(array == self.value.astype(array.dtype)):
                        return True
        return False

    def report(self, name: str) -> None:
        warn(
            f"`{name}` {self.what}, and JAX is working in 32 bits. Centre or rescale it in NumPy "
            'first, or call jax.config.update("jax_enable_x64", True).'
        )


def is_wide(leaf: Any) -> bool:
    """Whether JAX would keep fewer bits of it than it has."""
    if not isinstance(leaf, np.ndarray | np.generic | float | complex):
        return False
    dtype = np.result_type(leaf)
    return dtype.kind in "fciu" and jax.dtypes.canonicalize_dtype(dtype) != dtype


def owned(leaf: Any) -> Any:
    """A copy of a NumPy array. JAX may share its memory, and read it after a call has returned."""
    if not isinstance(leaf, np.ndarray) or not (leaf.ndim or type(leaf) is np.ndarray):
        return leaf
    with np.errstate(over="ignore"):
        return np.array(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype), order="C")


def loss_in(leaf: Any) -> Loss | None:
    """None for ordinary data."""
    if not is_wide(leaf) or not (array := np.asarray(leaf).real).size:
        return None
    low, high = np.fmin.reduce(array, None), np.fmax.reduce(array, None)
    size = max(-float(low), float(high))
    extreme = high if float(high) == size else low
    if array.dtype.kind != "f":
        limits = np.iinfo(jax.dtypes.canonicalize_dtype(array.dtype))
        if low < limits.min or high > limits.max:
            return Loss(f"holds {extreme}, which wraps around", extreme, 1)
    elif _HUGE < size < np.inf or 0 < size < _TINY:
        return Loss(f"holds {extreme:g}, which is out of range", extreme, 1)
    exact = array.dtype.kind != "f" and size <= EXACT_INTEGERS
    return None if exact or array.size == 1 else _blurred_column(array)


def _blurred_column(array: np.ndarray) -> Loss | None:
    rows = array.swapaxes(0, array.shape.index(max(array.shape)))
    sample = rows[:: 1 + len(rows) // _ROWS_SAMPLED]
    with np.errstate(all="ignore"):
        low = np.fmin.reduce(sample)
        spread, size = np.fmax.reduce(sample) - low, abs(low)
        if not (spread < size * (_EPS / _MOST_ROUNDING)).any():
            return None
        rounding = np.fmax.reduce(abs(sample.astype(np.float32) - sample))
    blurred = np.ravel((rounding > _MOST_ROUNDING * spread) & (spread > _LEAST_SPREAD * size))
    if not blurred.any():
        return None
    low, spread, rounding = (np.ravel(a)[np.argmax(blurred)] for a in (low, spread, rounding))
    what = f"spans {spread:.3g} near {low:.3g}, where rounding moves it by {rounding:.2g}"
    return Loss(what, low, 2)
