"""On the host, in float64: the u that minimises ‖Au + b‖² + λ‖u‖², for a sparse A.

A factor of AᵀA + λI alone would square the condition number. So it only preconditions conjugate
gradients on the least-squares problem, which as a rule end in a step or two.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable

import numpy as np
import scipy

from jaxcg._squares.sparse.pattern import dense_lines

Inverse = Callable[[np.ndarray], np.ndarray]

# Added to the diagonal of AᵀA, relative to it, so that one of low rank has a factor too.
_SHIFT = 1e-14
# An LU factor with a smaller pivot than this, beside the largest, is of a singular matrix.
_LEAST_PIVOT = 1e-12
# The diagonal is the pivot of an LU factor unless it is below this share of its column.
_PIVOT_THRESHOLD = 0.01
# The iterations end when what is left to gain is this share of their gain so far.
_OF_GAIN = 1e-14
_MOST_ITERATIONS = 200
# Damping alone leaves a long move along a singular value σ that is only float32's rounding. Each
# filtering multiplies that by σ²/(σ² + λ).
_FILTERINGS = 3


class Factor:
    """Of one A and one λ."""

    def __init__(self, matrix: scipy.sparse.csr_array, damping: float, is_undamped: bool) -> None:
        """If it `is_undamped`, λ only guards against singular values that are rounding."""
        self._matrix, self._damping, self.shape = matrix, damping, matrix.shape
        lu = _inverse_by_lu(matrix, max(damping**0.5, _LEAST_PIVOT)) if is_undamped else None
        self._filterings = _FILTERINGS if is_undamped and lu is None and damping > _SHIFT else 0
        self.inverse: Inverse = lu or _inverse_by_cholesky(matrix, damping)

    def step(self, b: np.ndarray) -> tuple[np.ndarray, bool]:
        """u, and whether the iterations ran out."""
        u, is_unfinished = self._conjugate_gradients(b)
        for _ in range(self._filterings):
            u = u - self._damping * self.inverse(u)
        return u, is_unfinished

    def _conjugate_gradients(self, b: np.ndarray) -> tuple[np.ndarray, bool]:
        matrix, damping = self._matrix, self._damping
        u, residual = np.zeros(matrix.shape[1]), -b
        direction, last_energy, gain = u, np.inf, 0.0
        for _ in range(_MOST_ITERATIONS):
            downhill = residual @ matrix - damping * u
            preconditioned = self.inverse(downhill)
            energy = downhill @ preconditioned
            if not energy > _OF_GAIN * gain:
                return u, False
            direction = preconditioned + energy / last_energy * direction
            image, slope = matrix @ direction, downhill @ direction
            # The columns have norms of at most 1. Rounding alone would lead far along a null space.
            if slope <= np.finfo(float).eps * np.linalg.norm(residual) * np.linalg.norm(direction):
                return u, False
            length = slope / (image @ image + damping * (direction @ direction))
            u, residual, gain = (
                u + length * direction,
                residual - length * image,
                gain + length * slope,
            )
            # Once the gradient is only rounding, the directions cease to be conjugate.
            if not abs(slope / energy - 1) < 0.5:
                return u, False
            last_energy = energy
        return u, True


def _superlu(matrix: scipy.sparse.sparray, threshold: float) -> scipy.sparse.linalg.SuperLU:
    options = {"SymmetricMode": True}
    return scipy.sparse.linalg.splu(matrix.tocsc(), "MMD_AT_PLUS_A", threshold, options=options)


def _dense_rows_and_columns(matrix: scipy.sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    in_columns = np.bincount(matrix.indices, minlength=matrix.shape[1])
    return dense_lines(np.diff(matrix.indptr)), dense_lines(in_columns)


def _inverse_by_lu(matrix: scipy.sparse.csr_array, least_pivot: float) -> Inverse | None:
    """(AᵀA)⁻¹ = A⁻¹A⁻ᵀ, which fills in far less. None unless A is square with a strong diagonal."""
    if matrix.shape[0] != matrix.shape[1] or any(map(len, _dense_rows_and_columns(matrix))):
        return None
    if np.any(np.abs(matrix.diagonal()) <= 10 * _PIVOT_THRESHOLD * abs(matrix).max(0).toarray()):
        return None
    with contextlib.suppress(RuntimeError):  # it is exactly singular
        lu = _superlu(matrix, _PIVOT_THRESHOLD)
        # Reading the pivots would copy the factor. A solve shows the smallest as well.
        growth = np.abs(lu.solve(np.linspace(1, 2, matrix.shape[0]))).max() * abs(matrix).max()
        if growth * least_pivot < 1:
            return lambda v: lu.solve(lu.solve(v, "T"))
    return None


def _inverse_by_cholesky(matrix: scipy.sparse.csr_array, damping: float) -> Inverse:
    """(AᵀA + λI)⁻¹. A dense row would fill the factor, and a dense column stall its ordering.

    So with D the dense rows and S the rest, it solves [[SᵀS + λI, Dᵀ], [D, -I]], and leaves those
    rows and the dense columns to a small Schur complement.
    """
    (m, n), (dense_rows, dense_columns) = matrix.shape, _dense_rows_and_columns(matrix)
    rest = matrix[np.setdiff1d(np.arange(m), dense_rows)] if len(dense_rows) else matrix
    squares = np.bincount(matrix.indices, matrix.data**2, minlength=n)
    diagonal = np.where(squares > 0, damping + _SHIFT * squares, 1)
    normal = rest.T @ rest + scipy.sparse.diags_array(diagonal)
    if not len(dense_rows) + len(dense_columns):
        return _superlu(normal, 0).solve

    dense, count = matrix[dense_rows], len(dense_rows)
    whole = scipy.sparse.block_array([[normal, dense.T], [dense, -np.eye(count)]], format="csr")
    border = np.append(dense_columns, n + np.arange(count))
    inner = np.setdiff1d(np.arange(n), dense_columns)
    solve, coupling = _superlu(whole[inner][:, inner], 0).solve, whole[border][:, inner]
    solved = solve(coupling.T.toarray())
    schur = scipy.linalg.lu_factor(whole[border][:, border].toarray() - coupling @ solved)

    def inverse(v: np.ndarray) -> np.ndarray:
        v = np.append(v, np.zeros(count))
        first = solve(v[inner])
        v[border] = scipy.linalg.lu_solve(schur, v[border] - coupling @ first)
        v[inner] = first - solved @ v[border]
        return v[:n]

    return inverse
