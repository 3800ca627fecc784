"""Give a state back the structure that it lost as a list of leaves or in a checkpoint."""

from collections import deque
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxcg._arrays.layout import Layout
from jaxcg._loop.state import State
from jaxcg._optax.optimiser import OptaxState
from jaxcg._optax.scale_by_cg import ScaleByCGState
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
        if isinstance(part, ScaleByCGState) and _are_blocks(list(leaves), part):
            blocks = len(Layout.of(part.gradient).groups)
            vectors = _pop(leaves, blocks), _pop(leaves, blocks)
            return ScaleByCGState(*vectors, *_take(leaves, part[2:]))
        return _take(leaves, part)

    ours = State | OptaxState | ScaleByCGState
    try:
        tree = jax.tree.map(read, like, is_leaf=lambda part: isinstance(part, ours))
    except (IndexError, ValueError, TypeError):
        leaves.append(None)
    if leaves:
        raise ValueError(
            f"it has {len(saved)} leaves where `like` has {len(jax.tree.leaves(like))}"
        )
    return tree


def _are_blocks(leaves: Any, like: ScaleByCGState) -> bool:
    """Whether these begin with the vector that format 1 kept for a pytree like the parameters."""
    blocks = jax.eval_shape(Layout.of(like.gradient).pack, like.gradient)
    return [np.shape(leaf) for leaf in leaves[: len(blocks)]] == [b.shape for b in blocks]


def with_shaped_momenta(tree: Any, like: Any) -> Any:
    """Each state of `scale_by_cg` with pytrees, where format 1 had vectors."""

    def fields(part: Any) -> Any:
        named = part._asdict() if isinstance(part, ScaleByCGState) else part
        is_ours = type(named) is dict and named.keys() == set(ScaleByCGState._fields)
        return named if is_ours else None

    def shaped(path: Any, part: Any) -> Any:
        old, new = fields(part), fresh.get(name_of(path))
        if not (old and isinstance(new, ScaleByCGState) and type(old["gradient"]) is tuple):
            return part
        if not (jax.tree_util.all_leaves(old["gradient"]) and _are_blocks(old["gradient"], new)):
            return part
        unpack = Layout.of(new.gradient).unpack
        return ScaleByCGState(
            **old | {name: unpack(old[name]) for name in ("gradient", "direction")}
        )

    fresh = by_name(like, lambda part: bool(fields(part)))
    return jax.tree.map_with_path(shaped, tree, is_leaf=lambda part: bool(fields(part)))


def name_of(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def by_name(tree: Any, is_leaf: Any = None) -> dict[str, Any]:
    return {name_of(path): leaf for path, leaf in jax.tree.leaves_with_path(tree, is_leaf)}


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
