"""Arithmetic on the solver's vectors.

A vector is a tuple of arrays, its blocks. Blocks may differ in dtype and may be complex;
the inner product is the real one, so a complex problem takes the path of its real twin.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

Vector = tuple[Array, ...]
LinearMap = Callable[[Vector], Vector]
Tree = TypeVar("Tree")

# Accelerators otherwise round the factors of a float32 product to 10 bits.
matmul = functools.partial(jnp.matmul, precision="highest")


def scalar_dtype(arrays: Iterable[Any]) -> np.dtype:
    """The real dtype for scalars: the widest among `arrays`, and float32 at least."""
    widest = max(jnp.finfo(array.dtype).bits for array in arrays)
    return np.dtype(np.float64 if widest > 32 else np.float32)


def coarsest_eps(arrays: Iterable[Any]) -> float:
    """The machine epsilon of the least precise array."""
    return max(float(jnp.finfo(array.dtype).eps) for array in arrays)


def size(vector: Vector) -> int:
    """The number of real unknowns."""
    return sum(block.size * (1 + jnp.iscomplexobj(block)) for block in vector)


def nbytes(vector: Vector) -> int:
    """Of a gradient like this."""
    return size(vector) * scalar_dtype(vector).itemsize


def zeros_like(tree: Tree) -> Tree:
    # Outside `jax.set_mesh`, some versions of `jnp.zeros_like` drop an explicit sharding.
    return jax.tree.map(lambda leaf: sharded_like(jnp.zeros_like(leaf), leaf), tree)


def places(block: Array) -> Array:
    """The index of each entry in the flattened block. No device makes more than its own part."""
    sharding = jax.typeof(block).sharding if is_split(block) else None
    index = sharded_like(jnp.zeros_like(block, jnp.uint32), block)
    for axis, length in enumerate(block.shape):
        along = jax.lax.broadcasted_iota(jnp.uint32, block.shape, axis, out_sharding=sharding)
        index = index * np.uint32(length) + along
    return index


def total(vector: Vector, terms: Iterable[Array]) -> Array:
    """The sum of one real term per block of `vector`."""
    dtype = scalar_dtype(vector)
    return functools.reduce(operator.add, (term.astype(dtype) for term in terms))


def dot(left: Vector, right: Vector) -> Array:
    # Unlike `vdot`, a sum of products neither reshapes nor gathers a sharded block.
    pairs = zip(left, right, strict=True)
    return total(left, (jnp.sum(jnp.real(jnp.conj(a) * b)) for a, b in pairs))


def max_norm(vector: Vector) -> Array:
    """The largest modulus. It may skip a NaN, so test finiteness with a sum."""
    dtype = scalar_dtype(vector)
    maxima = (jnp.max(jnp.abs(block), initial=0).astype(dtype) for block in vector)
    return functools.reduce(jnp.maximum, maxima)


def at_largest(vector: Vector, share: float = 1) -> Vector:
    """A mask of the real unknowns whose entry is at least this share of the largest in size."""
    least = share * max_norm(to_real(vector))
    return entrywise(lambda v: (jnp.abs(v) >= least.astype(v.dtype)).astype(v.dtype), vector)


def scale(factor: ArrayLike, vector: Vector) -> Vector:
    return tuple(jnp.asarray(factor).astype(block.dtype) * block for block in vector)


def add(left: Vector, factor: ArrayLike, right: Vector) -> Vector:
    """left + factor · right."""
    return tuple(map(operator.add, left, scale(factor, right)))


def subtract(left: Vector, right: Vector) -> Vector:
    return tuple(map(operator.sub, left, right))


def multiply(weights: Vector, vector: Vector) -> Vector:
    """The product with real weights, entry by entry."""
    return tuple(w.astype(v.dtype) * v for w, v in zip(weights, vector, strict=True))


def times(weights: Vector, vector: Vector) -> Vector:
    """The product, with a weight for each real unknown."""
    return entrywise(jnp.multiply, weights, vector)


def over(vector: Vector, weights: Vector) -> Vector:
    return entrywise(jnp.divide, vector, weights)


def absolute_dot(left: Vector, right: Vector) -> Array:
    return dot(entrywise(jnp.abs, left), entrywise(jnp.abs, right))


def entrywise(function: Callable[..., Array], *vectors: Vector) -> Vector:
    """Apply a real function to each real unknown, so to both parts of a complex entry."""

    def apply(*blocks: Array) -> Array:
        real = function(*(block.real for block in blocks))
        if not jnp.iscomplexobj(blocks[0]):
            return real
        return jax.lax.complex(real, function(*(block.imag for block in blocks)))

    return tuple(map(apply, *vectors))


def select(condition: ArrayLike, chosen: Tree, other: Tree) -> Tree:
    """`where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, other)


def once(values: Tree) -> Tree:
    """The same flags, computed once however many kernels read them.

    XLA copies cheap logic into every kernel that uses its result, but never a square root.
    """
    return jax.tree.map(
        lambda flag: jnp.sqrt(flag.astype(jnp.float32)) > 0 if flag.dtype == bool else flag, values
    )


def stored(values: Tree) -> Tree:
    """The same arrays, written once. XLA would else work them out again for each reader."""
    return jax.lax.optimization_barrier(values)


def to_real(vector: Vector) -> Vector:
    """The same vector in real blocks of one dtype, for linear algebra."""
    dtype = scalar_dtype(vector)
    return tuple(
        (jnp.stack([b.real, b.imag]) if jnp.iscomplexobj(b) else b).astype(dtype) for b in vector
    )


def _from_real(real: Vector, like: Vector) -> Vector:
    """The inverse of `to_real`."""
    return tuple(
        (jax.lax.complex(r[0], r[1]) if jnp.iscomplexobj(b) else r).astype(b.dtype)
        for r, b in zip(real, like, strict=True)
    )


def ravel(vector: Vector) -> Array:
    """The vector as one flat real array, for dense matrices."""
    return jnp.concatenate([whole(block).ravel() for block in to_real(vector)])


def unravel(flat: Array, like: Vector) -> Vector:
    """The inverse of `ravel`."""
    blocks = to_real(like)
    pieces = jnp.split(flat, np.cumsum([block.size for block in blocks])[:-1])
    shaped = (piece.reshape(block.shape) for piece, block in zip(pieces, blocks, strict=True))
    return tuple(map(sharded_like, _from_real(tuple(shaped), like), like))


def is_split(array: Array) -> bool:
    """Whether the array's type says that it is split over a mesh."""
    return any(axis is not None for axis in jax.typeof(array).sharding.spec)


def replicated(array: Array) -> jax.NamedSharding:
    """The sharding that holds a whole copy on each device of the array's mesh."""
    return jax.NamedSharding(jax.typeof(array).sharding.mesh, jax.P())


def whole(block: Array) -> Array:
    return jax.reshard(block, replicated(block)) if is_split(block) else block


def sharded_like(block: Array, like: Array) -> Array:
    return jax.reshard(block, jax.typeof(like).sharding) if is_split(like) else block
