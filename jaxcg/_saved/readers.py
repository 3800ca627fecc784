"""Give a state back the structure that it lost as a list of leaves or in a checkpoint."""

from collections import deque
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxcg._loop.state import State
from jaxcg._optax.optimiser import OptaxState
from jaxcg._saved import format1

# The kinds of the scalars in format 1's cursor and watch, which mark the end of its memory.
_CURSOR, _WATCH = "ififffbbffff", "ffffffffbb"


def from_names(node: Any, in_format_1: bool = False) -> Any:
    """Nested dicts and lists, as Orbax gives them, with each state of format 1 brought up."""
    if type(node) is list:
        return tuple(from_names(item, in_format_1) for item in node)
    if type(node) is not dict:
        return node
    in_format_1 |= any(
        isinstance(part, Mapping) and {"format", "cursor", "watch"} <= part.keys()
        for part in (node, node.get("solver"))
    )
    children = {key: from_names(child, in_format_1) for key, child in node.items()}
    former = format1.BY_FIELDS.get(frozenset(node)) if in_format_1 else None
    return children if former is None else former(*map(children.get, former._fields))


def from_leaves(saved: list[Any], like: Any) -> Any:
    """The tree whose leaves these were, going by `like` and by each state's format."""
    leaves = deque(saved)

    def read(part: Any) -> Any:
        if isinstance(part, State) and _is_format_1(leaves[0]):
            return _state(leaves, part)
        if isinstance(part, OptaxState):
            before = len(jax.tree.leaves((part.grad, part.pace))) + 7
            if _is_format_1(leaves[before]):
                return _optax_state(leaves, part)
        return _take(leaves, part)

    try:
        tree = jax.tree.map(read, like, is_leaf=lambda part: isinstance(part, State | OptaxState))
    except (IndexError, ValueError, TypeError):
        leaves.append(None)
    if leaves:
        raise ValueError(
            f"it has {len(saved)} leaves where `like` has {len(jax.tree.leaves(like))}"
        )
    return tree


def _is_format_1(leaf: Any) -> bool:
    return _kinds([leaf]) == "i" and bool(np.all(leaf == 1))


def _kinds(leaves: Any) -> str:
    return "".join(np.dtype(getattr(leaf, "dtype", type(leaf))).kind for leaf in leaves)


def _pop(leaves: deque[Any], count: int) -> tuple[Any, ...]:
    return tuple(leaves.popleft() for _ in range(count))


def _take(leaves: deque[Any], like: Any) -> Any:
    return jax.tree.map(lambda _: leaves.popleft(), like)


def _optax_state(leaves: deque[Any], like: OptaxState) -> OptaxState:
    value, grad, scalars = leaves.popleft(), _take(leaves, like.grad), _pop(leaves, 6)
    pace = format1.Pace(*_pop(leaves, 2), _take(leaves, like.pace.squares))
    return format1.Optax(value, grad, *scalars, pace, _state(leaves, like.solver))


def _state(leaves: deque[Any], like: State) -> State:
    head = (leaves.popleft(), *_take(leaves, (like.x, like.fun, like.aux)), *_pop(leaves, 6))
    lines = _take(leaves, (like.gradient, like.origin, like.origin_gradient, like.direction))
    method = deque(_pop(leaves, _kinds(leaves).index(_CURSOR + _WATCH)))
    search = method.pop()
    if _kinds([search]) == "b":
        bracket = [method.pop() for _ in range(7)][::-1]
        ends = format1.Trial(*bracket[:3]), format1.Trial(*bracket[3:6])
        search = format1.Wolfe(*ends, bracket[6], search)
    cursor = format1.Cursor(*_pop(leaves, len(_CURSOR)))
    watch = format1.Watch(*_pop(leaves, len(_WATCH)))
    memory = _memory(method, len(like.direction))
    records = _take(leaves, (like.best, like.history))
    return format1.State(*head, *lines, memory, search, cursor, watch, *records)


def _memory(leaves: deque[Any], blocks: int) -> Any:
    """Each direction's memory shows which it is by the kinds of its scalars."""
    kinds = _kinds(leaves)
    if kinds in ("", "fff", "ffb"):
        return (format1.Newton if kinds == "fff" else format1.BFGS)(*leaves) if kinds else None
    if kinds.startswith("fffii"):
        scalars = _pop(leaves, 5)
        sums = leaves and format1.Rescaling(*(_pop(leaves, blocks) for _ in range(3)), *leaves)
        return format1.Conjugate(*scalars, sums or None)
    if kinds.endswith("fffii"):
        fixed = deque(_pop(leaves, len(leaves) - 5))
        return format1.Either(_memory(fixed, blocks), _memory(leaves, blocks))
    rings, small = [_pop(leaves, blocks) for _ in range(2)], _pop(leaves, 4)
    sums = leaves and format1.Metric(*(_pop(leaves, blocks) for _ in range(2)), *leaves)
    return format1.LBFGS(*rings, *small, sums or None)
