"""The dense sides of stacked matrices: their Gram matrices, and the inverse roots that scale them.

Axis 1 of a stack is its rows, and axis 2 its columns.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import control
from jaxcg._arrays.vectors import Tree, matmul, select

# Of the mean eigenvalue: the damping, and more of it until the sums have so many terms.
_DAMPING, _TRUSTED_AGE = 2e-3, 1.5
# Every eigenvalue of a root is then at least this share of its true value.
_ROOT_ACCURACY = 0.7


def scaled(stack: Array, roots: dict[int, Array]) -> Array:
    """By the root of each of these axes."""
    for axis, root in roots.items():
        stack = matmul(root, stack) if axis == 1 else matmul(stack, root)
    return stack


def grams(stack: Array, roots: dict[int, Array]) -> tuple[Array, ...]:
    """For each of these axes, of the matrix as its other side has scaled it."""
    parts = {a: scaled(stack, {b: root for b, root in roots.items() if b != a}) for a in roots}
    products = {1: "kia,kja->kij", 2: "kai,kaj->kij"}
    return tuple(jnp.einsum(products[a], m, m, precision="highest") for a, m in parts.items())


def stacked(sides: Any) -> dict[str, Array]:
    """Those of one kind together, to share kernels."""
    leaves = jax.tree.leaves(sides)
    kinds = dict.fromkeys(map(_kind, leaves))
    return {kind: jnp.concatenate([s for s in leaves if _kind(s) == kind]) for kind in kinds}


def _kind(side: Array) -> str:
    return f"{side.dtype}_{side.shape[-1]}"


def inverse_roots(sums: dict[str, Array], age: Array, wanted: Array, like: Tree) -> Tree:
    """Of `stacked` sums of so many terms, taken apart again."""
    damping = _DAMPING + (_TRUSTED_AGE / jnp.maximum(age, 1)) ** 3

    def pieces(kind: str) -> Iterator[Array]:
        lengths = [len(side) for side in jax.tree.leaves(like) if _kind(side) == kind]
        return iter(jax.lax.split(inverse_root(sums[kind], damping, wanted), lengths))

    roots = {kind: pieces(kind) for kind in sums}
    return jax.tree.map(lambda side: next(roots[_kind(side)]), like)


def inverse_root(sums: Array, damping: Array, wanted: Array | bool = True) -> Array:
    """((A/mean eigenvalue + damping)/(1 + damping))^(-½) for each A, or else the identity.

    By Newton-Schulz steps, each stretched to suit the least eigenvalue that there can be. Under
    `vmap` both branches of a `cond` run, so the steps are left out unless `wanted`.
    """
    identity, damping = identity_like(sums), damping.astype(sums.dtype)
    matrix = sums / jnp.mean(jnp.diagonal(sums, 0, 1, 2), 1)[:, None, None]
    matrix = (matrix + damping * identity) / (1 + damping)
    largest = jnp.linalg.norm(matrix, axis=(1, 2), keepdims=True)
    matrix, largest = select(
        jnp.isfinite(largest), (matrix, largest), (identity, len(identity[0]) ** 0.5)
    )

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        root, whitened, least = carry
        stretch = 3 / (1 + least + least**2)
        factor = jnp.sqrt(stretch) / 2 * (3 * identity - stretch * whitened)
        least *= jnp.sqrt(stretch) / 2 * (3 - stretch * least**2)
        return matmul(root, factor), matmul(factor, matmul(whitened, factor)), least

    least = jnp.sqrt(damping / (1 + damping) / largest)
    first: tuple[Array, ...] = identity * jax.lax.rsqrt(largest), matrix / largest, least
    last = control.while_loop(lambda c: wanted & (jnp.min(c[2]) < _ROOT_ACCURACY), improve, first)
    return (last[0] + last[0].mT) / 2


def identity_like(like: Array) -> Array:
    return jnp.eye(like.shape[-1], dtype=like.dtype)[None]
