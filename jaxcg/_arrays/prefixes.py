"""An option that is given as a pytree prefix: one value may stand for a whole subtree."""

import numbers
from collections.abc import Iterator
from typing import Any

import jax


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
