"""Bounds as people write them, made into one array for each side of each leaf."""

import math
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree

from jaxcg._arrays import prefixes

_SHOW_BOX = "Pass bounds=jaxcg.Box(lower, upper), or SciPy's list of (min, max) by unknown."


class Box(NamedTuple):
    """Bounds on the unknowns, lower ≤ x ≤ upper: a pytree, to pass as `bounds=`.

    Attributes:
        lower: None, a number, an array that broadcasts, or a pytree prefix of `x0` that holds
            any of those.
        upper: Likewise. Where the two are equal, the unknown is fixed.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> fun = lambda x: jnp.sum((x - jnp.array([-1, 2])) ** 2)
        >>> result = jaxcg.minimize(fun, [1, 1], bounds=jaxcg.Box(lower=0))
        >>> print(result.x.round(4), result.active)
        [0. 2.] [-1  0]
    """

    lower: Any = None
    upper: Any = None


def sides_of(bounds: Any, x: ArrayTree, strict: bool = True) -> tuple[list[Any], list[Any]] | None:
    """The lower and the upper bound of each leaf of `x`, checked as far as they are known.

    If `strict`, two pairs are refused where they may have been meant as (lower, upper).
    """
    if bounds is None:
        return None
    box = bounds if isinstance(bounds, Box) else _from_scipy(bounds, x, strict)
    lower = _by_leaf("bounds.lower", box.lower, -math.inf, x)
    upper = _by_leaf("bounds.upper", box.upper, math.inf, x)
    for (path, _), low, high in zip(jax.tree.leaves_with_path(x), lower, upper, strict=True):
        _check_order(jax.tree_util.keystr(path), low, high)
    return lower, upper


def check_unambiguous(bounds: Any, x: Any) -> None:
    """Refuse bounds by position for a dict whose keys JAX will put in another order."""
    if bounds is None or isinstance(bounds, Box):
        return
    unsorted = filter(_is_unsorted, jax.tree.leaves(x, is_leaf=_is_unsorted))
    if (written := next(unsorted, None)) is None:
        return
    sides = _sides(bounds, strict=True)
    traced = any(isinstance(end, jax.core.Tracer) for side in sides for end in side)
    if not traced and all(end == side[0] for side in sides for end in side):
        return
    shown = written is x and len(sides[0]) == len(sides[1]) == len(written) and not traced
    ends = sides if shown else [["..."] * len(written)] * 2
    lower, upper = (
        "{" + ", ".join(f"{key!r}: {end}" for key, end in zip(written, side, strict=True)) + "}"
        for side in ends
    )
    raise ValueError(
        f"`bounds` goes by position, but JAX sorts the keys {list(written)} of the unknowns, so "
        f"their order is ambiguous. Name them, as in bounds=jaxcg.Box({lower}, {upper})."
    )


def _is_unsorted(node: Any) -> bool:
    is_sorted_by_jax = isinstance(node, Mapping) and not isinstance(node, OrderedDict)
    return is_sorted_by_jax and list(node) != sorted(node)


def _sides(bounds: Any, strict: bool) -> list[list[Any]]:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return [list(np.ravel(side)) for side in (bounds.lb, bounds.ub)]
    return [list(side) for side in zip(*_pairs(bounds, strict), strict=True)]


def _from_scipy(bounds: Any, x: ArrayTree, strict: bool) -> Box:
    leaves, structure = jax.tree.flatten(x)
    sides = _sides(bounds, strict)
    ends = np.cumsum([0, *(leaf.size for leaf in leaves)])
    if any(len(side) not in (1, ends[-1]) for side in sides):
        raise ValueError(f"`bounds` is for {len(sides[0])} unknowns, not {ends[-1]}. {_SHOW_BOX}")

    def like_x(side: list[Any], missing: float) -> Any:
        if len(side) == 1:
            return _array(side, missing).reshape(())
        flat, spans = _array(side, missing), zip(leaves, ends, ends[1:], strict=False)
        return jax.tree.unflatten(structure, [flat[a:b].reshape(y.shape) for y, a, b in spans])

    return Box(*map(like_x, sides, (-math.inf, math.inf)))


def _pairs(bounds: Any, strict: bool) -> list[Any]:
    try:
        pairs = [tuple(pair) for pair in bounds]
    except TypeError:
        pairs = []
    if not pairs or any(len(pair) != 2 for pair in pairs) or (strict and _may_be_sides(bounds)):
        raise TypeError(f"`bounds` is not clearly a list of (min, max) pairs. {_SHOW_BOX}")
    return [[end.reshape(()) if hasattr(end, "reshape") else end for end in pair] for pair in pairs]


def _may_be_sides(bounds: Any) -> bool:
    """For two unknowns, a bare (lower, upper) could be read as two pairs."""
    if not isinstance(bounds, list | tuple) or len(bounds) != 2:
        return False
    return not all(isinstance(pair, (tuple, type(bounds))) for pair in bounds)


def _filled(side: Any, missing: float) -> Any:
    return jax.tree.map(lambda end: missing if end is None else end, side, is_leaf=_is_none)


def _array(side: Any, missing: float) -> Any:
    filled = _filled(side, missing)
    if isinstance(filled, jax.Array):
        return filled
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(filled))
    return jnp.asarray(filled) if traced else np.asarray(filled)


def _is_none(node: Any) -> bool:
    return node is None


def _by_leaf(name: str, side: Any, missing: float, x: Any) -> list[Any]:
    parts = prefixes.by_leaf(name, side, "x0", x)
    return [_for_leaf(name, part, missing, leaf, path) for path, part, leaf in parts]


def _for_leaf(name: str, side: Any, missing: float, leaf: Any, path: str) -> Any:
    if jnp.issubdtype(leaf.dtype, jnp.complexfloating):
        raise TypeError(
            f"`x0{path}` is complex, so `bounds` has no meaning for it. Make its real and "
            "imaginary parts separate unknowns."
        )
    array = prefixes.real_array(name, path, _filled(side, missing), leaf)
    if isinstance(array, jax.core.Tracer):
        return jnp.asarray(array, leaf.dtype)
    with np.errstate(over="ignore"), jax.ensure_compile_time_eval():
        return array.astype(leaf.dtype)


def _check_order(path: str, lower: Any, upper: Any) -> None:
    low, high = (
        np.asarray(missing if isinstance(side, jax.core.Tracer) else side, float)
        for side, missing in ((lower, -math.inf), (upper, math.inf))
    )
    if np.isnan(low).any() or np.isnan(high).any():
        raise ValueError(f"`bounds` holds NaN for `x0{path}`. For no bound, pass None or ±inf.")
    low, high = np.broadcast_arrays(low, high)
    if (empty := (low > high) | (low == math.inf) | (high == -math.inf)).any():
        first = np.unravel_index(np.argmax(empty), empty.shape)
        raise ValueError(
            f"`bounds` leaves no room for `x0{path}`: lower is {low[first]:g} and upper is "
            f"{high[first]:g}{f' at {list(map(int, first))}' if first else ''}. Make lower ≤ upper."
        )
