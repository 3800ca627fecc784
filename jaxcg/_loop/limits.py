"""When a solve stops."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcg._loop.state import TURN, State
from jaxcg._loop.status import Status

# Counts are 32-bit.
MOST_ITERATIONS = 2**31 - 2


class Limits(NamedTuple):
    """These are operands, so new values need no new compilation."""

    gtol: ArrayLike
    grtol: ArrayLike
    maxiter: ArrayLike

    def tolerance(self, initial_norm: Array) -> Array:
        gtol, grtol = (jnp.asarray(limit).astype(initial_norm.dtype) for limit in self[:2])
        return jnp.maximum(gtol, jnp.where(grtol > 0, grtol * initial_norm, 0))

    def reopen(self, state: State) -> State:
        """Hold a state against these limits, which need not be those that ended it."""
        endings = Status.CONVERGED, Status.MAX_ITERATIONS, Status.STOPPED, Status.RUNNING
        open_ended = jnp.any(state.status == jnp.array(list(map(int, endings)), jnp.int32))
        status = first_true(
            (~open_ended | (state.cursor.phase != TURN), state.status),
            (state.gradient_norm <= self.tolerance(state.progress.initial_norm), Status.CONVERGED),
            (state.nit >= self.maxiter, Status.MAX_ITERATIONS),
            otherwise=Status.RUNNING,
        )
        return state._replace(status=status)


def first_true(*cases: tuple[Array, int | Array], otherwise: int | Array) -> Array:
    """The code of the first case whose condition holds."""
    chosen = jnp.int32(otherwise)
    for condition, value in reversed(cases):
        chosen = jnp.where(condition, jnp.int32(value), chosen)
    return chosen
