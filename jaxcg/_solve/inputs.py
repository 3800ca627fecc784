"""Parameters and arguments as people type them, made into what the solver takes."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array

from jaxcg._objective.narrowing import owned


def clean_parameters(x0: Any, name: str = "x0") -> ArrayTree:
    """A pytree of floating arrays. A list of plain numbers is one array, as in SciPy."""

    def clean(path: Any, leaf: Any) -> Array:
        if isinstance(leaf, jax.Array) and _is_floating(leaf) and not leaf.weak_type:
            return leaf
        if _is_sparse(leaf):
            raise TypeError(
                f"`{name}{jax.tree_util.keystr(path)}` is sparse. Pass its `.todense()`, or pass "
                "its `.data` and rebuild the matrix inside `fun`."
            )
        if np.ma.is_masked(leaf):
            raise TypeError(
                f"`{name}{jax.tree_util.keystr(path)}` has masked entries. Pass its `.filled(0)`, "
                "and equal `bounds` for any unknown that must not move."
            )
        try:
            array = leaf if isinstance(leaf, jax.Array) else _table_array(leaf)
            if isinstance(array, np.ndarray):  # as an integer it could wrap around
                whole = array.dtype.kind in "iub" or all(type(a) is int for a in array.flat)
                array = owned(array.astype(float) if whole else array)
            array = jnp.asarray(array)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"`{name}{jax.tree_util.keystr(path)}` is a {type(leaf).__name__}. Keep only "
                f"numbers and arrays in `{name}`, and pass anything else in `args`."
            ) from error
        return jnp.asarray(array, array.dtype if _is_floating(array) else float)

    tree = jax.tree.map_with_path(clean, x0, is_leaf=lambda n: _is_table(n) or _is_sparse(n))
    if not any(leaf.size for leaf in jax.tree.leaves(tree)):
        raise ValueError(f"`{name}` is empty. Pass an array, or a pytree of arrays, to start from.")
    return tree


def clean_arguments(args: Any) -> tuple[Any, ...]:
    """Anything but a tuple is one argument, as in SciPy, and a list of numbers is an array."""

    def is_list(node: Any) -> bool:
        return type(node) is list and _is_table(node)

    args = args if isinstance(args, tuple) else (args,)
    return jax.tree.map(lambda a: _table_array(a) if is_list(a) else a, args, is_leaf=is_list)


def _table_array(table: Any) -> Any:
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(table))
    return jnp.asarray(table) if traced else np.asarray(table)


def _is_sparse(node: Any) -> bool:
    return hasattr(node, "todense")


def _is_floating(array: Array) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)


def _is_table(node: Any) -> bool:
    if type(node) not in (list, tuple, range) or _table_shape(node) is None:
        return False
    # A list of scalar arrays alone is a pytree like any other.
    return not all(isinstance(leaf, jax.Array | np.ndarray) for leaf in jax.tree.leaves(node))


def _table_shape(node: Any) -> tuple[int, ...] | None:
    if isinstance(node, numbers.Number) or getattr(node, "shape", None) == ():
        return ()
    if type(node) not in (list, tuple, range):
        return None
    shapes = {_table_shape(item) for item in node}
    shape = shapes.pop() if len(shapes) == 1 else None
    return None if shape is None else (len(node), *shape)
