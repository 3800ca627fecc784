"""A user's Jacobian or its pattern, with columns in the order of the solver's flat array."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from chex import ArrayTree
from jax import Array

from jaxcg._arrays import vectors
from jaxcg._arrays.layout import Layout
from jaxcg._squares.sparse.jacobian import Sparse
from jaxcg._squares.sparse.pattern import as_matrix


def places(layout: Layout) -> np.ndarray:
    """Where each unknown of `ravel_pytree` is in that array, which groups many leaves by dtype."""
    sizes, count = list(map(math.prod, layout.shapes)), vectors.size(layout.vector_like())
    if count > sum(sizes):  # complex unknowns have no such order to keep
        return np.arange(count)
    of_leaf = np.split(np.arange(count), np.cumsum(sizes)[:-1])
    return np.argsort(np.concatenate([of_leaf[leaf] for group in layout.groups for leaf in group]))


def jacobian(
    given: Any, residuals: tuple[Array, ...], x: ArrayTree, row_weights: Array
) -> Array | Sparse:
    """What `jac` returned, with each row multiplied by its weight."""
    if any(map(jnp.iscomplexobj, (*residuals, *jax.tree.leaves(x)))):
        raise TypeError("`jac` is for real problems. Leave it out, and JAX will find it.")
    if not hasattr(given, "todense"):
        return row_weights[:, None] * _as_matrix(given, residuals, x).astype(row_weights.dtype)
    columns_of = places(Layout.of(x))
    if given.shape != (shape := (row_weights.size, len(columns_of))):
        raise _wrong_shape(given.shape, shape)
    rows, columns, entries = map(jnp.asarray, _triplets(given))
    # JAX pads its sparse arrays with indices that are out of range.
    is_entry = (rows < shape[0]) & (columns < shape[1])
    return Sparse(
        rows=jnp.where(is_entry, rows, 0).astype(jnp.int32),
        columns=jnp.asarray(columns_of, jnp.int32)[jnp.where(is_entry, columns, 0)],
        entries=jnp.where(is_entry, entries.astype(row_weights.dtype), 0),
        shape=shape,
    ).with_rows(row_weights)


def pattern(given: Any, layout: Layout, m: int) -> scipy.sparse.csr_array:
    """From `jac_sparsity`. An entry that a sparse array stores counts, even if it is zero."""
    columns_of = places(layout)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(given)):
        raise TypeError(
            "`jac_sparsity` is traced, but its entries shape the solve. Make it outside `jit`, "
            "and let the function capture it."
        )
    given = given if hasattr(given, "todense") else np.asarray(given)
    if given.shape != (shape := (m, len(columns_of))):
        raise ValueError(
            f"`jac_sparsity` has shape {given.shape}. Pass a matrix of shape {shape}, with a row "
            "for each residual and a column for each unknown, as jaxcg.sparsity returns."
        )
    with jax.ensure_compile_time_eval():
        coordinates = _triplets(given)[:2] if hasattr(given, "todense") else np.nonzero(given)
    rows, columns = map(np.asarray, coordinates)
    is_entry = (rows < shape[0]) & (columns < shape[1])
    return as_matrix(rows[is_entry], columns_of[columns[is_entry]], shape)


def _triplets(matrix: Any) -> tuple[Any, Any, Any]:
    """The rows, columns and entries of a sparse matrix of SciPy's or JAX's."""
    if scipy.sparse.issparse(matrix):
        matrix = matrix.tocoo()
    if hasattr(matrix, "row"):
        return matrix.row, matrix.col, matrix.data
    matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
    if not hasattr(matrix, "update_layout"):
        raise TypeError(f"A {type(matrix).__name__} is no use as a sparse matrix. Make it a BCOO.")
    if matrix.n_batch or matrix.n_dense:
        matrix = matrix.update_layout(n_batch=0, n_dense=0)
    return matrix.indices[:, 0], matrix.indices[:, 1], matrix.data


def _wrong_shape(found: Any, shape: tuple[int, int]) -> TypeError:
    return TypeError(
        f"`jac` returned {found}. Return a matrix of shape {shape}, with a row for each residual, "
        "or what jax.jacfwd(residuals) would."
    )


def _as_matrix(given: Any, residuals: tuple[Array, ...], x: ArrayTree) -> Array:
    unknowns, layout = tuple(jax.tree.leaves(x)), Layout.of(x)
    shape = vectors.size(residuals), vectors.size(unknowns)
    blocks = jax.tree.leaves(given)
    pairs = [(r, leaf) for r in residuals for leaf in unknowns]
    if list(map(jnp.shape, blocks)) == [r.shape + leaf.shape for r, leaf in pairs]:
        rest, dtype = iter(blocks), vectors.scalar_dtype(residuals)
        rows = [
            [jnp.reshape(next(rest), (r.size, u.size)).astype(dtype) for u in unknowns]
            for r in residuals
        ]
        matrix = jnp.block(rows)
    elif isinstance(given, list | tuple) and set(map(jnp.shape, blocks)) in ({()}, {shape[1:]}):
        matrix = jnp.array(given)
    else:
        matrix = jnp.asarray(blocks[0] if len(blocks) == 1 else ())
    if matrix.shape != shape:
        raise _wrong_shape(jax.tree.map(jnp.shape, given), shape)
    wide = tuple(leaf.astype(matrix.dtype) for leaf in unknowns)
    return jax.vmap(lambda row: vectors.ravel(layout.pack(vectors.unravel(row, wide))))(matrix)
