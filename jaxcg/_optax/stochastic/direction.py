"""The running mean of the gradients, scaled as a full batch's is: by a Kronecker product."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxcg._arrays import control, vectors
from jaxcg._arrays.layout import widen
from jaxcg._methods.directions import sides
from jaxcg._methods.directions.matrices import LONGEST_SIDE, longest_dense, squarest
from jaxcg._optax.chains import is_placeholder

_MOMENTUM, _SQUARES_DECAY, _SUMS_DECAY = 0.9, 0.95, 0.9
# The sums take each of the first gradients, and then one in so many.
_FIRST_TERMS, _STEPS_PER_TERM = 48, 8
# Roots are taken each time that the number of steps doubles, up to a period.
_FIRST_ROOT, _STEPS_PER_ROOT = 4, 64
# So seldom learned, the sides take a third of the products that a full batch's do.
_CHEAPER = 3.5
# Operations for each unknown: as long as Adam's own step takes, and those of an unseen loss.
_OF_A_STEP, _UNSEEN = 3, 40
# Of the parameters. Sums are stored folded, so the whole state stays within 8 times them.
_MOST_MEMORY = 7.5
_TABLE_RATIO = 8


_Axes = tuple[tuple[int, ...], ...]  # for each leaf, those of its sides that are dense


class DirectionState(NamedTuple):
    """`momentum` and `squares` are like the parameters."""

    age: Array
    momentum: Any
    squares: Any
    sums: dict[str, Array]  # folded, and stacked by their length and dtype
    roots: tuple[tuple[Array, ...], ...]  # for each leaf


def scale_by_kronecker(momentum: float = _MOMENTUM) -> optax.GradientTransformationExtraArgs:
    """`update` takes whether the batch is `usable`, and the `work` of a value of the loss."""

    def init(params: Any) -> DirectionState:
        if is_placeholder(params):
            return DirectionState(0, params, params, 0, 0)  # type: ignore[arg-type]
        means = jax.tree.map(lambda leaf: vectors.zeros_like((widen(leaf),))[0], params)
        leaves = jax.tree.leaves(means)
        roots = tuple(
            tuple(jnp.eye(squarest(leaf.shape)[axis - 1], dtype=leaf.dtype)[None] for axis in axes)
            for leaf, axes in zip(leaves, _dense_axes(leaves, math.inf), strict=True)
        )
        sums = {kind: 0 * _folded(stack) for kind, stack in sides.stacked(roots).items()}
        squares = jax.tree.map(lambda mean: jnp.copy(mean.real), means)
        return DirectionState(jnp.zeros((), jnp.int32), means, squares, sums, roots)

    def update(
        updates: Any,
        state: DirectionState,
        params: Any = None,
        *,
        usable: Array | bool = True,
        work: float | None = None,
        **_: Any,
    ) -> tuple[Any, DirectionState]:
        leaves = jax.tree.leaves(state.momentum)
        work = _UNSEEN * sum(leaf.size for leaf in leaves) if work is None else work
        return _update(updates, state, usable, _dense_axes(leaves, work), momentum)

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def squared_norm(leaf: Array) -> Array:
    """A product compiles much sooner than a sum does, but would gather a sharded leaf."""
    leaf = widen(leaf)
    if vectors.is_split(leaf):
        return vectors.dot((leaf,), (leaf,))
    return jnp.tensordot(leaf.conj(), leaf, leaf.ndim).real


def _dense_axes(leaves: list[Array], work: float) -> _Axes:
    """Of each leaf. A batch reads few rows of a long table, so it could never pay for a side."""

    def shape_if_suited(leaf: Array) -> tuple[int, ...]:
        shape = squarest(leaf.shape)
        table = max(shape) > max(LONGEST_SIDE, _TABLE_RATIO * min(shape))
        return () if table or min(shape) < 2 or jnp.iscomplexobj(leaf) else shape

    shapes: list[Any] = list(map(shape_if_suited, leaves))
    size = sum(leaf.size for leaf in leaves)
    longest = longest_dense(shapes, _CHEAPER * (work + _OF_A_STEP * size), _MOST_MEMORY * size)
    return tuple(tuple(a for a, d in enumerate(shape, 1) if d <= longest) for shape in shapes)


class _Leaf(NamedTuple):
    gradient: Array
    live: Array  # whether this batch has a gradient for it
    mean: Array
    squares: Array
    weights: Array  # the diagonal, pooled along the dense sides


@functools.partial(jax.jit, static_argnums=(3, 4))
def _update(
    updates: Any, state: DirectionState, usable: Array, used: _Axes, momentum: float
) -> tuple[Any, DirectionState]:
    means, structure = jax.tree.flatten(state.momentum)
    parts = zip(jax.tree.leaves(updates), means, jax.tree.leaves(state.squares), used, strict=True)
    leaves = [_averaged(usable, *part, momentum) for part in parts]
    age, sums = jnp.where(usable, optax.safe_increment(state.age), state.age), state.sums
    pairs = zip(_dense_axes(means, math.inf), state.roots, strict=True)
    held = [dict(zip(*pair, strict=True)) for pair in pairs]
    # The loss may be too cheap for the longest sides that the state holds.
    roots = [{axis: own[axis] for axis in axes} for own, axes in zip(held, used, strict=True)]
    if any(used):
        due = usable & ((age <= _FIRST_TERMS) | (age % _STEPS_PER_TERM == 0))
        learn = functools.partial(_learned, age, leaves)
        sums, roots = control.cond(due, learn, lambda *same: same, sums, roots)
    directions = [_direction(*pair, momentum) for pair in zip(leaves, roots, strict=True)]
    tree = functools.partial(jax.tree.unflatten, structure)
    return tree(directions), DirectionState(
        age,
        tree(leaf.mean for leaf in leaves),
        tree(leaf.squares for leaf in leaves),
        sums,
        tuple(tuple((old | new).values()) for old, new in zip(held, roots, strict=True)),
    )


# Jitted, these are traced once for all leaves of one shape.
@functools.partial(jax.jit, static_argnums=(4, 5))
def _averaged(
    usable: Array, g: Array, mean: Array, squares: Array, axes: tuple[int, ...], momentum: float
) -> _Leaf:
    g = g.astype(mean.dtype)
    live = usable & (squared_norm(g) > 0)
    mean = jnp.where(live, optax.incremental_update(g, mean, 1 - momentum), mean)
    new = optax.incremental_update((g * g.conj()).real, squares, 1 - _SQUARES_DECAY)
    squares = jnp.where(live, new, squares)
    pooled = jnp.mean(_as_stack(squares), axes, keepdims=True) if axes else squares
    return _Leaf(g, live, mean, squares, jnp.where(pooled > 0, jax.lax.rsqrt(pooled), 0))


@functools.partial(jax.jit, static_argnums=2)
def _direction(leaf: _Leaf, roots: dict[int, Array], momentum: float) -> Array:
    ahead: Any = optax.incremental_update(leaf.gradient, leaf.mean, 1 - momentum)  # Nesterov's
    if roots:
        scaled = sides.scaled(leaf.weights * _as_stack(ahead), roots).reshape(ahead.shape)
        scaled = vectors.sharded_like(scaled, ahead)
    else:
        scaled = leaf.weights.astype(ahead.dtype) * ahead
    # A steady gradient gives 1. More comes of roots that are out of date.
    (scaled,) = vectors.entrywise(lambda d: jnp.clip(d, -1, 1), (scaled,))
    # The sides would else spread a step to entries that are frozen.
    return jnp.where(leaf.live & (leaf.squares > 0), scaled, 0)


def _learned(age: Array, leaves: list[_Leaf], sums: dict[str, Array], roots: Any) -> Any:
    """The sums with these gradients, and the roots."""
    pairs = [(leaf, own) for leaf, own in zip(leaves, roots, strict=True) if own]
    grams = sides.stacked([_grams(*pair) for pair in pairs])
    sums = sums | {kind: _SUMS_DECAY * sums[kind] + _folded(grams[kind]) for kind in grams}
    due = (age % _STEPS_PER_ROOT == 0) | ((age >= _FIRST_ROOT) & (age & (age - 1) == 0))

    def refreshed() -> Any:
        stacks = {kind: _unfolded(sums[kind]) for kind in grams}
        return sides.inverse_roots(stacks, age.astype(jnp.float32), due, roots)

    return sums, control.cond(due, refreshed, lambda: roots)


@jax.jit
def _grams(leaf: _Leaf, roots: dict[int, Array]) -> tuple[Array, ...]:
    return sides.grams(leaf.weights * _as_stack(leaf.gradient), roots)


def _as_stack(leaf: Array) -> Array:
    return vectors.whole(leaf).reshape(1, *squarest(leaf.shape))


def _folded(symmetric: Array) -> Array:
    """The lower triangles, row by row."""
    places = np.flatnonzero(np.tri(symmetric.shape[-1]))
    return jnp.take(symmetric.reshape(len(symmetric), -1), places, 1, mode="clip")


def _unfolded(folded: Array) -> Array:
    indices = np.indices([math.isqrt(2 * folded.shape[1])] * 2)
    row, column = indices.max(0), indices.min(0)
    return jnp.take(folded, row * (row + 1) // 2 + column, 1, mode="clip")
