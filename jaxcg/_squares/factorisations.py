"""The SVD of a Jacobian, accurate for many rows, and with few library calls on an accelerator.

There XLA calls its library once for each matrix in a batch of QR factors, or of SVDs with a side
above 32, and may make the whole square of left vectors. So a long matrix is first reduced to a
triangle by plain array operations, which take a whole batch at once.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._arrays import control
from jaxcg._arrays.vectors import matmul

_BLOCK_ROWS = 128
_LONGEST_IN_A_BATCH = 32


def svd(matrix: Array) -> tuple[Array, ...]:
    """The thin one. Rows go in blocks, or the rounding in long sums would pass for rank."""
    m, n = matrix.shape
    rows = max(_BLOCK_ROWS, 8 * n)
    if jax.export.is_symbolic_dim(m):
        return _library_svd(matrix)
    if m <= 2 * rows:
        return lax.platform_dependent(matrix, cpu=_library_svd, default=_svd_by_triangle)
    # Rows of zeros are spread evenly, since QR has no derivative in a block of low rank.
    count = -(-m // rows)
    stack = jnp.pad(matrix, [(0, -m % count), (0, 0)]).reshape(-1, count, n).swapaxes(0, 1)
    # Ours takes a turn for each column, and the library one for each block.
    is_ours_quicker = n <= max(len(stack), _LONGEST_IN_A_BATCH)
    on_accelerator = jax.vmap(householder_qr) if is_ours_quicker else _library_qr
    blocks, triangles = lax.platform_dependent(stack, cpu=_library_qr, default=on_accelerator)
    left, values, right = svd(triangles.reshape(-1, n))
    return matmul(blocks, left.reshape(-1, n, n)).swapaxes(0, 1).reshape(-1, n)[:m], values, right


def householder_qr(matrix: Array) -> tuple[Array, Array]:
    """The thin Q and R of a matrix with no fewer rows than columns."""
    m, n = matrix.shape
    rows = jnp.arange(m)

    def reflect(block: Array, normal: Array) -> tuple[Array, None]:
        return block - 2 * jnp.outer(normal, matmul(normal, block)), None

    def eliminate(block: Array, k: Array) -> tuple[Array, Array]:
        column = _unit(jnp.where(rows >= k, block[:, k], 0))
        # The sign that avoids cancellation. A column of zeros is reflected along its own axis.
        normal = _unit(column.at[k].add(jnp.where(column[k] < 0, -1, 1)))
        return reflect(block, normal)[0], normal

    reduced, normals = lax.scan(eliminate, matrix, jnp.arange(n))
    identity = control.varying(control.varying_axes(matrix), jnp.eye(m, n, dtype=matrix.dtype))
    return lax.scan(reflect, identity, normals, reverse=True)[0], jnp.triu(reduced[:n])


def _unit(vector: Array) -> Array:
    largest = lax.stop_gradient(jnp.max(jnp.abs(vector)))
    scaled = vector / jnp.where(largest > 0, largest, 1)
    return scaled / jnp.sqrt(jnp.where(largest > 0, jnp.sum(scaled**2), 1))


def _library_qr(stack: Array) -> tuple[Array, ...]:
    return tuple(jnp.linalg.qr(stack))


def _library_svd(matrix: Array) -> tuple[Array, ...]:
    return tuple(jnp.linalg.svd(matrix, full_matrices=False))


def _svd_by_triangle(matrix: Array) -> tuple[Array, ...]:
    m, n = matrix.shape
    if not min(m, n) <= _LONGEST_IN_A_BATCH < max(m, n):
        return _library_svd(matrix)
    if m < n:
        left, values, right = _svd_by_triangle(matrix.T)
        return right.T, values, left.T
    basis, triangle = householder_qr(matrix)
    left, values, right = _library_svd(triangle)
    return matmul(basis, left), values, right
