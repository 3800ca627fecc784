"""When a solve stops."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcg._arrays.control import first_true
from jaxcg._confirm.descent import MOST_PROBES
from jaxcg._loop.state import CONFIRM, State
from jaxcg._loop.status import Status

# Counts are 32-bit.
MOST_ITERATIONS = 2**31 - 2
# Evaluations that an iteration may not begin without: a probe, a trial, and the way back.
PER_ITERATION = 3
_MOST_PER_ITERATION = 5


class Limits(NamedTuple):
    """These are operands, so new values need no new compilation. None compiles no test."""

    gtol: ArrayLike | None  # None to end at a confirmed minimum instead
    grtol: ArrayLike
    maxiter: ArrayLike
    ftol: ArrayLike | None = None
    maxfev: ArrayLike | None = None
    # A gradient that will do where rounding keeps a minimum from meeting `grtol`.
    gtol_at_floor: ArrayLike | None = None
    bounds: Any = None  # the lower and the upper bound of each leaf of x

    def tolerance(self, initial_norm: Array) -> Array:
        """For the gradient's norm; negative if there is none."""
        if self.gtol is None:
            return jnp.full_like(initial_norm, -1)
        gtol, grtol = (jnp.asarray(limit).astype(initial_norm.dtype) for limit in self[:2])
        return jnp.maximum(gtol, jnp.where(grtol > 0, grtol * initial_norm, 0))

    def accepts_a_minimum(self, norm: Array) -> Array | bool:
        """Whether a confirmed minimum with such a gradient is a success."""
        if self.gtol_at_floor is None:
            return self.gtol is None
        return norm <= jnp.asarray(self.gtol_at_floor).astype(norm.dtype)

    def is_small_change(self, before: Array, after: Array) -> Array | bool:
        if self.ftol is None:
            return False
        size = jnp.maximum(jnp.abs(before), jnp.abs(after))
        return jnp.abs(before - after) <= jnp.asarray(self.ftol).astype(size.dtype) * size

    def lacks_iterations(self, state: State) -> Array:
        return state.nit >= self.maxiter

    def is_overdue(self, state: State) -> Array:
        """A confirmation counts as one iteration, so iterations alone hardly bound the work."""
        return (state.nfev - MOST_PROBES) // _MOST_PER_ITERATION >= self.maxiter

    def lacks_evaluations(self, state: State, needed: int) -> Array:
        return jnp.array(False) if self.maxfev is None else state.nfev > self.maxfev - needed

    def reopen(self, state: State) -> State:
        """Hold a state against these limits, which need not be those that ended it."""
        final = (
            Status.LINE_SEARCH_FAILED,
            Status.NOT_FINITE,
            Status.UNBOUNDED,
            Status.RUNNING_OFF,
            Status.INVALID_BOUNDS,
        )
        closed = jnp.any(state.status == jnp.array(list(map(int, final)), jnp.int32))
        at_floor = state.status == int(Status.PRECISION_LIMIT)
        norm, confirming = state.gradient_norm, state.cursor.phase == CONFIRM
        status = first_true(
            (closed | ~state.is_between_iterations, state.status),
            (norm <= self.tolerance(state.progress.initial_norm), Status.CONVERGED),
            (state.verdict.at_minimum & self.accepts_a_minimum(norm), Status.CONVERGED),
            (at_floor, state.status),
            (
                self.is_small_change(state.cursor.origin_fun, state.fun)
                & (state.status == int(Status.SMALL_CHANGE)),
                state.status,
            ),
            (self.lacks_evaluations(state, PER_ITERATION), Status.MAX_EVALUATIONS),
            (self.lacks_iterations(state) & ~confirming, Status.MAX_ITERATIONS),
            otherwise=Status.RUNNING,
        )
        return state._replace(status=status)
