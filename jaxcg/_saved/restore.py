"""`restore`: open a saved state, and hold it against a fresh one."""

import contextlib
from collections.abc import Callable, Iterator, ValuesView
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._loop.state import FORMAT, History, State
from jaxcg._methods import auto
from jaxcg._methods.directions.diagonal import Squares
from jaxcg._methods.directions.lbfgs import LBFGSMemory
from jaxcg._methods.directions.scaling import Factored
from jaxcg._saved import files, readers
from jaxcg._saved.pickles import generator_of, is_key

Tree = TypeVar("Tree")

_MOST_LISTED = 4


def restore(saved: Any, like: Tree) -> Tree:
    """Open a solver or optimiser state that this or any earlier release saved.

    Args:
        saved: A list of its leaves, or an `.npz` file of them; an Orbax checkpoint, as a path or
            as restored with no target; or a pickle, as a path, as bytes or as loaded. Nothing in
            a file is run: a pickle may hold only arrays, containers, states and the types in
            `like`.
        like: A fresh state from `init`, or any pytree that holds some, such as a chain's.

    Returns:
        The saved state in today's format, structured and sharded as `like` is.

    Example:
        >>> import jax, jaxcg
        >>> solver = jaxcg.Solver(lambda x: (x - 1) ** 4)
        >>> leaves = jax.tree.leaves(solver.step(solver.init(0.0)))
        >>> print(jaxcg.restore(leaves, solver.init(0.0)).nit)
        1
    """
    loaded = files.load(saved, like)
    leaves = _as_leaves(loaded)

    def read(like: Tree) -> Tree:
        tree = readers.from_names(loaded) if leaves is None else readers.from_leaves(leaves, like)
        # Rebuilding a tree also brings up what pickle's oldest protocols left as it was.
        tree = readers.with_shaped_momenta(jax.tree.map(lambda leaf: leaf, tree), like)
        return _fit(_with_todays_auto(tree, like), like)

    try:
        return read(like)
    except ValueError as error:
        with contextlib.suppress(ValueError):
            return read(_unfactored(like))
        raise ValueError(
            f"`saved` does not fit `like`: {error}. Make `like` with the same parameters, "
            "`method`, `history`, `has_aux` and precision (jax_enable_x64) as the saved state."
        ) from error


def _as_leaves(loaded: Any) -> list[Any] | None:
    if isinstance(loaded, np.lib.npyio.NpzFile) or (type(loaded) is dict and "arr_0" in loaded):
        return list(loaded.values())
    if isinstance(loaded, Iterator | ValuesView):
        return list(loaded)
    flat = type(loaded) in (list, tuple) and jax.tree_util.all_leaves(loaded)
    return list(loaded) if flat else None


def _unfactored(like: Tree) -> Tree:
    """With the learned diagonal in place of the Kronecker scaling, as "auto" had for any pytree."""

    def plain(state: Any) -> Any:
        if not isinstance(state, State):
            return state

        def with_diagonal(memory: Any) -> Any:
            if not isinstance(getattr(memory, "squares", None), Factored):
                return memory
            squares = Squares(state.direction, state.direction, memory.squares.squares.age)
            return memory._replace(squares=squares)

        memory = jax.tree.map(with_diagonal, state.memory, is_leaf=_is(LBFGSMemory))
        return state._replace(memory=memory)

    return jax.tree.map(plain, like, is_leaf=_is(State))


def _is(kind: Any) -> Callable[[Any], bool]:
    return lambda part: isinstance(part, kind)


def _with_todays_auto(tree: Any, like: Any) -> Any:
    """Where "auto" meant Dai–Liao and now means L-BFGS, restart with the memory of `like`."""
    is_state = _is(State)
    fresh = readers.by_name(like, is_state)

    def adapted(path: Any, old: Any) -> Any:
        new: Any = fresh.get(readers.name_of(path))
        if not (
            is_state(old)
            and is_state(new)
            and auto.has_changed(old.memory, new.memory, new.direction)
        ):
            return old
        cursor = old.cursor._replace(restart=np.ones_like(old.cursor.restart))
        memory = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), new.memory)
        return old._replace(memory=memory, cursor=cursor)

    return jax.tree.map_with_path(adapted, tree, is_leaf=is_state)


def _fit(tree: Any, like: Tree) -> Tree:
    found, wanted = readers.by_name(tree), readers.by_name(like)
    for name, leaf in found.items():
        if is_key(wanted.get(name)) and getattr(leaf, "dtype", None) == np.uint32:  # from Orbax
            found[name] = jax.random.wrap_key_data(leaf, impl=generator_of(wanted[name]))
        if name.split(".")[-1] == "format" and name in wanted and np.any(leaf > FORMAT):
            raise ValueError(f"it has format {leaf}, so upgrade jaxcg to open it")
    free = _free_axes(like)
    differences = [
        *(f"it has `{name}`, which `like` lacks" for name in found if name not in wanted),
        *(f"it lacks `{name}`" for name in wanted if name not in found),
        *(
            f"`{name}` is {_describe(found[name])} where `like` has {_describe(leaf)}"
            for name, leaf in wanted.items()
            if name in found and not _matches(found[name], leaf, free.get(id(leaf), set()))
        ),
    ]
    if differences:
        more = len(differences) - _MOST_LISTED
        raise ValueError("; ".join(differences[:_MOST_LISTED]) + f"; and {more} more" * (more > 0))
    leaves = [_placed(found[name], leaf) for name, leaf in wanted.items()]
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def _free_axes(like: Any) -> dict[int, set[int]]:
    """By the id of a leaf, its axes that may have any length. Those of a `vmap` come before them.

    A history is as long as `maxiter` was, and "auto" goes on with as many pairs as it had.
    """
    free: dict[int, set[int]] = {}
    for part in jax.tree.leaves(like, is_leaf=_is(History | LBFGSMemory)):
        if isinstance(part, History):
            free |= {id(rows): {np.ndim(part.fun) - 1} for rows in jax.tree.leaves(part)}
        elif isinstance(part, LBFGSMemory):
            axis = np.ndim(part.slot)
            free |= {id(rows): {axis} for rows in (*part.steps, *part.changes, part.projection)}
            free[id(part.inverse)] = {axis, axis + 1}
    return free


def _describe(leaf: Any) -> str:
    return f"{getattr(leaf, 'dtype', type(leaf).__name__)}{list(np.shape(leaf))}"


def _matches(leaf: Any, like: Any, free_axes: set[int]) -> bool:
    def fixed(array: Any) -> list[int]:
        return [size for axis, size in enumerate(np.shape(array)) if axis not in free_axes]

    if np.ndim(leaf) != np.ndim(like) or fixed(leaf) != fixed(like):
        return False
    if not (hasattr(leaf, "dtype") and hasattr(like, "dtype")) or getattr(like, "weak_type", False):
        return True
    # NumPy saves bfloat16 as raw bytes.
    return leaf.dtype == like.dtype or str(leaf.dtype) == f"|V{like.dtype.itemsize}"


def _placed(leaf: Any, like: Any) -> Any:
    if not isinstance(like, jax.Array | jax.ShapeDtypeStruct):
        return leaf
    if isinstance(leaf, np.ndarray):  # a copy, since JAX may share the caller's memory
        leaf = (leaf.view(like.dtype) if leaf.dtype.kind == "V" else leaf).copy()
    if like.sharding is not None and getattr(like, "committed", True):
        return jax.device_put(leaf, like.sharding)
    return jnp.asarray(leaf, like.dtype)
