"""What the rest of an optax chain, and optax's wrappers, ask of a member."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from chex import ArrayTree
from jax import Array

from jaxcg._arrays.vectors import entrywise
from jaxcg._checks import warn

# Of a leaf's largest update: a multiple of the gradient is off by no more than this.
_MULTIPLE_RTOL = 1e-2


def is_placeholder(params: Any) -> bool:
    """`optax.tree_map_params` finds a state's copies of the parameters by passing one to `init`."""
    return type(params).__name__ == "_ParamsPlaceholder"


def are_same(updates: Any, grad: Any) -> bool:
    """Whether no earlier member can have touched the updates."""
    return list(map(id, jax.tree.leaves(updates))) == list(map(id, jax.tree.leaves(grad)))


def check_whole(params: Any, grad: Any) -> None:
    def has_gaps(tree: Any) -> bool:
        leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, optax.MaskedNode))
        return any(isinstance(leaf, optax.MaskedNode) for leaf in leaves)

    if has_gaps(params) and grad is not None and not has_gaps(grad):
        raise ValueError(
            "`params` has masked leaves, as under optax.masked or optax.partition, but `value_fn` "
            "needs them all. Put optax.freeze(mask) before this optimiser in a chain instead."
        )


def taken_by(value_fn: Callable[..., Any], extra: dict[str, Any]) -> dict[str, Any]:
    """In a chain every member is handed all extra arguments, whoever they are meant for."""
    parameters = inspect.signature(value_fn).parameters if extra else {}
    unknown = [name for name in extra if name not in parameters]
    if not unknown or any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        return extra
    warn(
        f"`update` got `{'`, `'.join(unknown)}`, which `value_fn` does not take, and left it out. "
        "Check the spelling. If it is for another member of a chain, let `value_fn` take **kwargs."
    )
    return {name: value for name, value in extra.items() if name in parameters}


def with_frozen(sides: Any, x: ArrayTree, updates: ArrayTree, grad: ArrayTree) -> Any:
    """The bounds, closed on each entry that an earlier member set to zero."""
    leaves = jax.tree.leaves(x)
    lowers, uppers = sides or ([None] * len(leaves),) * 2
    pairs = list(zip(jax.tree.leaves(updates), jax.tree.leaves(grad), strict=True))
    _warn_unless_multiples(pairs)
    frozen = [update == 0 for update, _ in pairs]

    def closed(leaf: Array, mask: Array, side: Any, far: float) -> Array:
        if side is None:
            (side,) = entrywise(lambda part: jnp.full_like(part, far), (leaf,))
        return jnp.where(mask, leaf, jnp.broadcast_to(side, leaf.shape))

    return tuple(
        [closed(*parts, far) for parts in zip(leaves, frozen, side, strict=True)]
        for side, far in ((lowers, -np.inf), (uppers, np.inf))
    )


def _warn_unless_multiples(pairs: list[tuple[Any, Any]]) -> None:
    """The search follows `value_fn`, so a term that was added to the updates would be lost."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(pairs)):
        return
    for pair in pairs:
        u, g = (np.abs(np.asarray(leaf, complex))[np.asarray(pair[0] != 0)] for leaf in pair)
        if (
            u.size
            and np.max(np.abs(u * g.max() - g * u.max())) > _MULTIPLE_RTOL * u.max() * g.max()
        ):
            warn(
                "`updates` is no multiple of `grad`. jaxcg.as_optax minimises `value_fn`, and "
                "takes from earlier members of a chain only which entries they set to zero. Put "
                "weight decay in the loss."
            )
            return
