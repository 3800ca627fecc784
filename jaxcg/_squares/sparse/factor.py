"""On the host, in float64: (AᵀA + λI)⁻¹ for a sparse A whose columns have norms of at most 1."""

from __future__ import annotations

import contextlib
import functools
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
# A has full rank if the least eigenvalue of AᵀA is so many times what rounding could make of zero.
_CLEAR_OF_ROUNDING = 100
# A factor serves another λ unless that lowers the least eigenvalue by more than this factor.
_MOST_FALL = 10
# Damping alone leaves a long move along a singular value σ that is only float32's rounding. Each
# filtering multiplies that by σ²/(σ² + λ).
_FILTERINGS = 3
# With this share of its entries a matrix fills in, and LAPACK factors it many times sooner.
_FULL = 0.1


class Factor:
    """Of one A and one λ."""

    def __init__(self, matrix: scipy.sparse.csr_array, damping: float, is_undamped: bool) -> None:
        """If it `is_undamped`, λ only guards against singular values that are rounding."""
        lu = _inverse_by_lu(matrix, max(damping**0.5, _LEAST_PIVOT)) if is_undamped else None
        self.inverse: Inverse = lu or _inverse_by_normal_equations(matrix, damping)
        self._damping, self._size, self._is_by_lu = damping, matrix.shape[1], lu is not None
        self._filterings = _FILTERINGS if is_undamped and lu is None and damping > _SHIFT else 0
        self._least_of_full_rank = _CLEAR_OF_ROUNDING * max(_SHIFT, damping if is_undamped else 0)

    def filtered(self, u: np.ndarray) -> np.ndarray:
        """Without its parts along singular values that are only rounding."""
        for _ in range(self._filterings):
            u = u - self._damping * self.inverse(u)
        return u

    def would_serve(self, damping: float) -> bool:
        """Whether it can precondition the steps for a nearby A, with this λ.

        A factor with far more damping would hide what is left to gain. And a null space turns from
        point to point, so that steps would run far along the old one.
        """
        if self._is_by_lu:
            return True
        least = self._least_eigenvalue - self._damping + damping
        return least > max(self._least_eigenvalue / _MOST_FALL, self._least_of_full_rank)

    @functools.cached_property
    def _least_eigenvalue(self) -> float:
        """Of AᵀA + λI, by two steps of inverse iteration."""
        once = self.inverse(_probe(self._size))
        twice = self.inverse(once)
        return float(once @ twice / (twice @ twice))


def _probe(size: int) -> np.ndarray:
    """A vector that no null vector is likely to be orthogonal to."""
    return np.random.default_rng(0).uniform(-1, 2, size)


def _superlu(matrix: scipy.sparse.sparray, threshold: float) -> scipy.sparse.linalg.SuperLU:
    options = {"SymmetricMode": True}
    return scipy.sparse.linalg.splu(matrix.tocsc(), "MMD_AT_PLUS_A", threshold, options=options)


def _positive_definite_inverse(matrix: scipy.sparse.sparray) -> Inverse:
    if matrix.nnz > _FULL * matrix.shape[0] ** 2:
        with contextlib.suppress(np.linalg.LinAlgError):  # rounding has made a pivot negative
            factor = scipy.linalg.cho_factor(matrix.toarray("F"), overwrite_a=True)
            return functools.partial(scipy.linalg.cho_solve, factor, check_finite=False)
    return _superlu(matrix, 0).solve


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
        # Reading the pivots would copy the factor. A solve grows by 1 over the smallest.
        growth = np.abs(lu.solve(_probe(matrix.shape[0]))).max() * abs(matrix).max()
        if growth * least_pivot < 1:
            return lambda v: lu.solve(lu.solve(v, "T"))
    return None


def _inverse_by_normal_equations(matrix: scipy.sparse.csr_array, damping: float) -> Inverse:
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
        return _positive_definite_inverse(normal)

    dense, count = matrix[dense_rows], len(dense_rows)
    whole = scipy.sparse.block_array([[normal, dense.T], [dense, -np.eye(count)]], format="csr")
    border = np.append(dense_columns, n + np.arange(count))
    inner = np.setdiff1d(np.arange(n), dense_columns)
    solve, coupling = _positive_definite_inverse(whole[inner][:, inner]), whole[border][:, inner]
    solved = solve(coupling.T.toarray())
    schur = scipy.linalg.lu_factor(whole[border][:, border].toarray() - coupling @ solved)

    def inverse(v: np.ndarray) -> np.ndarray:
        v = np.append(v, np.zeros(count))
        first = solve(v[inner])
        v[border] = scipy.linalg.lu_solve(schur, v[border] - coupling @ first)
        v[inner] = first - solved @ v[border]
        return v[:n]

    return inverse
