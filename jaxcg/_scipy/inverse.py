"""Inverse Hessians in SciPy's forms: `hess_inv` and `hess_inv0`."""

from typing import Any

import numpy as np

from jaxcg._methods.directions.bfgs import BFGSMemory
from jaxcg._methods.directions.lbfgs import LBFGSMemory


def hess_inv(memory: Any, weights: Any, scale: float) -> Any:
    """As BFGS or L-BFGS-B gives it, in the user's units; None if the method keeps none."""
    import scipy.optimize

    weight = 1.0 if weights is None else weights[0]
    if isinstance(memory, BFGSMemory):
        factor = memory.factor * weight
        return scale * factor.T @ factor if memory.informed else np.eye(len(factor))
    if not isinstance(memory, LBFGSMemory):
        return None
    ring = np.roll(np.arange(len(memory.inverse)), -memory.slot)
    kept = ring[np.diagonal(memory.inverse)[ring] != 0]
    steps, changes = memory.steps[0][kept] * weight, memory.changes[0][kept] / weight / scale
    return scipy.optimize.LbfgsInvHessProduct(steps, changes)


def factor_of(hess_inv0: Any, size: int) -> np.ndarray:
    """Z with ZᵀZ equal to the matrix."""
    matrix = np.asarray(hess_inv0, np.float64)
    try:
        if matrix.shape == (size, size) and np.allclose(matrix, matrix.T):
            return np.linalg.cholesky(matrix).T
    except np.linalg.LinAlgError:
        pass
    raise ValueError(
        f"`hess_inv0` isn't positive definite. Pass a symmetric {size} x {size} matrix that is."
    )
