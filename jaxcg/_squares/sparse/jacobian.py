"""A Jacobian that is held as a list of entries. Its steps are the host's work."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxcg._squares.jacobians import RANK_ULPS, Step
from jaxcg._squares.sparse.subproblem import Subproblem

_Solve = Callable[[Subproblem, np.ndarray], tuple[np.ndarray, bool]]

# The last subproblem, with what it was made from. A step's second-order correction and a derivative
# use it again, and the next subproblem may borrow its factor.
_last: list[tuple[list[np.ndarray], Subproblem]] = []


def forget_factor() -> None:
    _last.clear()


def zero_after_forgetting(start: Array) -> Array:
    """A traced solve adds this to its state, so that it borrows no factor from an earlier call."""

    def forget(_: Any) -> np.int32:
        forget_factor()
        return np.int32(0)

    return jax.pure_callback(
        forget, jax.ShapeDtypeStruct((), jnp.int32), start[0], vmap_method="sequential"
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Sparse:
    """A `Jacobian`. Entries may come in any order, and those in one place add up."""

    rows: Array
    columns: Array
    entries: Array
    shape: tuple[int, int] = dataclasses.field(metadata={"static": True})

    @property
    def first_damping(self) -> float:
        """Each step needs a factor, and any damping holds back the smooth modes of a grid."""
        return 0

    def times(self, move: Array) -> Array:
        return jax.ops.segment_sum(self.entries * move[self.columns], self.rows, self.shape[0])

    def transposed(self, rows: Array) -> Array:
        return jax.ops.segment_sum(self.entries * rows[self.rows], self.columns, self.shape[1])

    def column_norms(self) -> Array:
        sums = jax.ops.segment_sum(jnp.abs(self.entries), self.columns, self.shape[1])
        shares = self.entries / jnp.where(sums > 0, sums, 1)[self.columns]
        return sums * jnp.sqrt(jax.ops.segment_sum(shares**2, self.columns, self.shape[1]))

    def reach(self, sizes: Array) -> Array:
        return dataclasses.replace(self, entries=jnp.abs(self.entries)).times(sizes)

    def with_rows(self, weights: Array) -> "Sparse":
        return dataclasses.replace(self, entries=self.entries * weights[self.rows])

    def dense(self) -> Array:
        return (
            jnp.zeros(self.shape, self.entries.dtype).at[self.rows, self.columns].add(self.entries)
        )

    def solver(self, weights: Array, column_norms: Array) -> "OnHost":
        return OnHost(jacobian=self, weights=weights)


class OnHost(NamedTuple):
    """A `Solver`. The weights are applied in float64, so that they add no rounding to J."""

    jacobian: Sparse
    weights: Array

    def step(self, b: Array, damping: Array, eps: float, is_skipped: Array) -> Step:
        u, is_unfinished = self._ask(Subproblem.step, b, damping, eps, is_skipped)
        return Step(u=u, is_undamped=damping <= _least_damping(eps), is_unfinished=is_unfinished)

    def inverse(self, v: Array, damping: Array, eps: float) -> Array:
        """(AᵀA + λI)⁻¹v."""
        return self._ask(Subproblem.inverse, v, damping, eps, jnp.array(False))[0]

    def _ask(
        self, solve: _Solve, right: Array, damping: Array, eps: float, is_skipped: Array
    ) -> tuple[Array, Array]:
        jacobian, dtype = self.jacobian, self.weights.dtype
        floats = map(_as_bits, (jacobian.entries, self.weights, damping, right))
        shapes = jax.eval_shape(lambda: (_as_bits(self.weights), is_skipped))
        answer = functools.partial(_on_host, solve, jacobian.shape, dtype, _least_damping(eps))
        inputs = is_skipped, jacobian.rows, jacobian.columns, *floats
        bits, is_unfinished = jax.pure_callback(answer, shapes, *inputs, vmap_method="sequential")
        return jax.lax.bitcast_convert_type(bits, dtype), is_unfinished


def _least_damping(eps: float) -> float:
    """It leaves out of a step the singular values that are only rounding, as a cut SVD would."""
    return (RANK_ULPS * eps) ** 2


def _as_bits(array: Array) -> Array:
    """A callback's thread need not share `jax.enable_x64`, and would then round to float32."""
    return jax.lax.bitcast_convert_type(array, jnp.uint32)


def _on_host(
    solve: _Solve,
    shape: tuple[int, int],
    dtype: np.dtype,
    least_damping: float,
    is_skipped: Any,
    rows: Any,
    columns: Any,
    *bits: Any,
) -> tuple[np.ndarray, np.bool_]:
    floats = [np.asarray(array).ravel().view(dtype) for array in bits]
    # Under `vmap` a solve that has ended may still call, and with NaN.
    if np.asarray(is_skipped) or not all(np.isfinite(array).all() for array in floats):
        return np.zeros_like(np.asarray(bits[1])), np.False_
    source, right = [np.asarray(rows), np.asarray(columns), *floats[:-1]], floats[-1]
    with np.errstate(all="ignore"):
        u, is_unfinished = solve(_subproblem(source, shape, least_damping), right.astype(float))
        return u.astype(dtype).view(np.uint32).reshape(bits[1].shape), np.bool_(is_unfinished)


def _subproblem(
    source: list[np.ndarray], shape: tuple[int, int], least_damping: float
) -> Subproblem:
    source = [*source, np.array(least_damping)]
    known, earlier = next(iter(_last), ([], None))
    if earlier is not None and earlier.shape == shape and all(map(np.array_equal, known, source)):
        return earlier
    rows, columns, entries, weights, (damping,), _ = source
    weights = weights.astype(float)
    matrix = scipy.sparse.csr_array((entries * weights[columns], (rows, columns)), shape=shape)
    matrix.eliminate_zeros()
    floored, is_undamped = max(float(damping), least_damping), damping <= least_damping
    subproblem = Subproblem(matrix, weights, floored, is_undamped, earlier)
    _last[:] = [([array.copy() for array in source], subproblem)]
    return subproblem
