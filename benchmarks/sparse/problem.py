"""What a sparse problem is, and the Gauss–Newton method that a user would write for one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import spsolve


class Problem(NamedTuple):
    """`residuals(x, *data)` of a flat x, and `jacobian(x)`, assembled by hand for SciPy."""

    residuals: Callable[..., Any]
    jacobian: Callable[[np.ndarray], Any]
    x0: np.ndarray
    data: tuple[Any, ...] = ()


def assemble(shape, *blocks):
    """Each block is rows, columns and entries, which broadcast together."""
    parts = zip(*(np.broadcast_arrays(*block) for block in blocks), strict=True)
    rows, columns, entries = (np.concatenate([a.ravel() for a in part]) for part in parts)
    return scipy.sparse.csr_array((entries, (rows, columns)), shape=shape)


def _solved(matrix, r):
    """A square J is not squared. A dense last row is added by Sherman and Morrison's formula."""
    if matrix.shape[0] == matrix.shape[1]:
        return spsolve(matrix, r)
    if (last := matrix[[-1]]).nnz < matrix.shape[1]:
        return spsolve(matrix.T @ matrix, r @ matrix)
    rest, last = matrix[:-1], last.toarray()[0]
    plain, along = spsolve(rest.T @ rest, np.c_[r @ matrix, last]).T
    return plain - along * (last @ plain) / (1 + last @ along)


def gauss_newton(problem, residuals):
    """With steps halved until the sum falls."""
    data = jax.device_put(problem.data)
    x, r = problem.x0, np.asarray(residuals(problem.x0, *data))
    for _ in range(100):
        step = -_solved(problem.jacobian(x), r)
        if np.abs(step).max() <= 1e-8 * np.abs(x).max():
            return x + step
        for _ in range(30):
            found = np.asarray(residuals(x + step, *data))
            if found @ found <= (1 + 1e-12) * (r @ r):
                break
            step /= 2
        else:
            return x
        x, r = x + step, found
    return x
