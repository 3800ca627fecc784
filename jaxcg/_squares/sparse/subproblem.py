"""On the host, in float64: the u that minimises ‖Au + b‖² + λ‖u‖², for a sparse A.

A factor of AᵀA + λI alone would square the condition number. So it only preconditions conjugate
gradients on the least-squares problem. Two kinds of step do without a new factor: one that is well
damped, and one for which J has changed so little that the factor from an earlier point will do.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from jaxcg._squares.sparse.factor import Factor, Inverse


class _Patience(NamedTuple):
    """When conjugate gradients end. With M the preconditioner, gᵀM⁻¹g estimates the gain left.

    An earlier factor can make that too low. Then the step is short, and the next one, whose own
    gain is small, finds the rest.
    """

    of_gain: float  # they are done once the gain left is this share of their gain so far
    most_iterations: int
    slowest_rate: float  # they give up unless what is left falls by this factor in an iteration


_WITH_OWN_FACTOR = _Patience(of_gain=1e-14, most_iterations=200, slowest_rate=np.inf)
# A factor costs about as much as ten to thirty iterations.
_WITH_EARLIER_FACTOR = _Patience(of_gain=1e-10, most_iterations=10, slowest_rate=0.1)
# The damping has made a step with no factor rough anyway.
_OF_GAIN_WITH_NO_FACTOR = 0.01
# For each entry in a typical row, a factor costs at least so many iterations that use none.
_ITERATIONS_PER_ENTRY = 4


class _Loan(NamedTuple):
    factor: Factor
    weights: np.ndarray  # of the columns that it was made from


class Subproblem:
    """Of one A, which is J with weighted columns, and one λ."""

    def __init__(
        self,
        matrix: scipy.sparse.csr_array,
        weights: np.ndarray,
        damping: float,
        is_undamped: bool,
        earlier: Subproblem | None,
    ) -> None:
        self._matrix, self._weights, self.shape = matrix, weights, matrix.shape
        self._damping, self._is_undamped = damping, is_undamped
        self._own: Factor | None = None
        self._borrowed = None if earlier is None else earlier._loan_for(self)

    def step(self, b: np.ndarray) -> tuple[np.ndarray, bool]:
        """u, and whether conjugate gradients gave up on it."""
        for attempt in () if self._own else (self._with_no_factor, self._with_earlier_factor):
            if (u := attempt(b)) is not None:
                return u, False
        factor = self._own_factor()
        u, is_unfinished = self._conjugate_gradients(b, factor.inverse, _WITH_OWN_FACTOR)
        return factor.filtered(u), is_unfinished

    def inverse(self, v: np.ndarray) -> tuple[np.ndarray, bool]:
        """(AᵀA + λI)⁻¹v, in the form that `step` returns."""
        return self._own_factor().inverse(v), False

    def _with_no_factor(self, b: np.ndarray) -> np.ndarray | None:
        """It takes about 1/√λ iterations. With M = λI, the estimate of the gain is a bound."""
        in_rows = np.diff(self._matrix.indptr)
        affordable = int(_ITERATIONS_PER_ENTRY * np.median(in_rows))
        if self._damping * affordable**2 < 1:
            return None
        patience = _Patience(
            of_gain=_OF_GAIN_WITH_NO_FACTOR, most_iterations=affordable, slowest_rate=np.inf
        )
        u, is_unfinished = self._conjugate_gradients(b, lambda v: v / self._damping, patience)
        return None if is_unfinished else u

    def _with_earlier_factor(self, b: np.ndarray) -> np.ndarray | None:
        if (loan := self._borrowed) is None:
            return None
        inverse = _reweighted(loan.factor.inverse, loan.weights, self._weights)
        u, is_unfinished = self._conjugate_gradients(b, inverse, _WITH_EARLIER_FACTOR)
        return None if is_unfinished else u

    def _own_factor(self) -> Factor:
        self._borrowed = None  # so that two are never held at once
        self._own = self._own or Factor(self._matrix, self._damping, self._is_undamped)
        return self._own

    def _loan_for(self, other: Subproblem) -> _Loan | None:
        loan = _Loan(factor=self._own, weights=self._weights) if self._own else self._borrowed
        if loan is None or self.shape != other.shape:
            return None
        holds_the_same = np.array_equal(loan.weights == 0, other._weights == 0)
        return loan if holds_the_same and loan.factor.would_serve(other._damping) else None

    def _conjugate_gradients(
        self, b: np.ndarray, inverse: Inverse, patience: _Patience
    ) -> tuple[np.ndarray, bool]:
        matrix, damping = self._matrix, self._damping
        u, residual = np.zeros(matrix.shape[1]), -b
        direction, last_energy, gain = u, np.inf, 0.0
        for _ in range(patience.most_iterations):
            downhill = residual @ matrix - damping * u
            preconditioned = inverse(downhill)
            energy = downhill @ preconditioned
            if not energy > patience.of_gain * gain:
                return u, False
            if energy > patience.slowest_rate * last_energy:
                break
            direction = preconditioned + energy / last_energy * direction
            image, slope = matrix @ direction, downhill @ direction
            # A slope that is only rounding would lead far along a null space. ‖A‖ is about 1.
            if slope <= np.finfo(float).eps * np.linalg.norm(residual) * np.linalg.norm(direction):
                return u, False
            length = slope / (image @ image + damping * (direction @ direction))
            u, residual = u + length * direction, residual - length * image
            gain += length * slope
            # Once the gradient is only rounding, the directions cease to be conjugate.
            if not abs(slope / energy - 1) < 0.5:
                return u, False
            last_energy = energy
        return u, True


def _reweighted(inverse: Inverse, old_weights: np.ndarray, weights: np.ndarray) -> Inverse:
    ratios = np.divide(old_weights, weights, out=np.ones(len(weights)), where=weights != 0)
    return lambda v: ratios * inverse(ratios * v)
