"""An option that is given as a pytree prefix: one value may stand for a whole subtree."""

import numbers
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def by_leaf(
    name: str, prefix: Any, tree_name: str, tree: Any, path: str = ""
) -> Iterator[tuple[str, Any, Any]]:
    """For each leaf of the tree: its path, what the prefix gives it, and the leaf."""
    if tree is None:
        return
    if jax.tree_util.all_leaves([tree]):
        yield path, prefix, tree
        return
    children, structure = jax.tree.flatten_with_path(tree, is_leaf=lambda node: node is not tree)
    if prefix is None or isinstance(prefix, numbers.Number) or hasattr(prefix, "shape"):
        parts = [prefix] * len(children)
    else:
        parts, given = jax.tree.flatten(prefix, is_leaf=lambda node: node is not prefix)
        sequences = {type(prefix), type(tree)} <= {list, tuple} and len(parts) == len(children)
        if given != structure and not sequences:  # type: ignore[operator]
            raise ValueError(
                f"`{name}{path}` is {given} where `{tree_name}{path}` is {structure}. Give it the "
                "same keys, with None for any that has none, or one number for them all."
            )
    for part, (key, child) in zip(parts, children, strict=True):
        yield from by_leaf(name, part, tree_name, child, path + jax.tree_util.keystr(key))


def real_array(name: str, path: str, part: Any, leaf: Any) -> Any:
    """What a prefix of `x0` gives this leaf, checked."""
    try:
        is_traced = any(isinstance(end, jax.core.Tracer) for end in jax.tree.leaves(part))
        array = jnp.asarray(part) if is_traced or isinstance(part, jax.Array) else np.asarray(part)
        is_real = any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.integer, jnp.floating))
        if is_real and np.broadcast_shapes(array.shape, leaf.shape) == leaf.shape:
            return array
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"`{name}{path}` does not fit `x0{path}`. Pass None, a real number, or an array that "
        f"broadcasts to {leaf.shape}."
    )
