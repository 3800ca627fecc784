"""Reading a `Result` from a state."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import vectors
from jaxcg._loop import history
from jaxcg._loop.context import Loop
from jaxcg._loop.result import Result
from jaxcg._loop.state import Point, State
from jaxcg._loop.status import Status

_TIED_ULPS = 8


def current_point(state: State) -> Point:
    gradient = vectors.scale(state.cursor.unscale, state.gradient)
    return Point(state.x, state.fun, gradient, state.aux)


def result_at(point: Point, state: State, loop: Loop) -> Result:
    layout = loop.objective.layout
    active = loop.box and loop.box.active(layout, point.x, point.gradient)
    x, jac = layout.unpack(point.x), layout.unpack_gradient(point.gradient)
    counts = state.nit, state.nfev, state.njev, state.nhev
    noise = jnp.where(state.verdict.at_minimum, state.progress.learned_noise, 0)
    return Result(
        x, point.fun, jac, point.aux, *counts, state.status, None, _at_minimum(state), active, noise
    )


def _at_minimum(state: State) -> Array:
    return (state.status == int(Status.CONVERGED)) | state.verdict.at_minimum


def final_result(state: State, loop: Loop) -> Result:
    """At the minimum found, or else at the lowest iterate."""
    point = current_point(state)
    if state.best is not None:
        # Within rounding the later point is the better, as its gradient shows.
        rounding = _TIED_ULPS * vectors.coarsest_eps(state.gradient) * abs(state.fun)
        went_uphill = state.best.fun < state.fun - rounding
        went_uphill &= ~_at_minimum(state)
        point = vectors.select(went_uphill, state.best, point)
    result = result_at(point, state, loop)
    if state.history is None:
        return result
    path = history.finish(state.history, state.nit, loop.objective.layout)
    return dataclasses.replace(result, history=path)
