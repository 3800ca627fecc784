"""A state as a user sees it."""

import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import vectors
from jaxcg._arrays.layout import Layout, widen
from jaxcg._loop.result import Result
from jaxcg._loop.state import History
from jaxcg._loop.status import Status
from jaxcg._squares.context import Context
from jaxcg._squares.residuals import Shown
from jaxcg._squares.state import State


def entry(context: Context, state: State, fun: Array, iterates: bool) -> History:
    """The row of a history for the best point, where f is `fun`."""
    best, counts = state.best, state.counts
    is_held = context.blocked(best.x, -best.gradient)
    largest = jnp.max(jnp.abs(jnp.where(is_held, 0, best.gradient_of_f)))
    return History(
        fun=fun,
        gradient_norm=largest,
        step=(counts.nit > 0).astype(largest.dtype),
        nfev=counts.nfev,
        njev=counts.njev,
        x=context.vector(best.x) if iterates else None,
    )


def result(layout: Layout, context: Context, state: State, shown: Shown) -> Result:
    x, box = context.vector(state.best.x), context.box
    gradient = vectors.unravel(state.best.gradient_of_f, tuple(map(widen, x)))
    success = state.status == int(Status.CONVERGED)
    return Result(
        x=layout.unpack(x),
        fun=jnp.where(state.status == int(Status.INVALID_BOUNDS), jnp.nan, shown.fun),
        jac=layout.unpack_gradient(gradient),
        aux=shown.aux,
        **state.counts._asdict(),
        status=state.status,
        history=None,
        at_minimum=success,
        active=box and box.active(layout, x, gradient),
        noise=jnp.where(success, state.noise.astype(shown.fun.dtype) * shown.fun, 0),
        residuals=shown.residuals,
        is_root=state.is_root & success,
    )
