"""The state before anything has been evaluated."""

import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import vectors
from jaxcg._arrays.layout import widen
from jaxcg._arrays.vectors import Vector
from jaxcg._loop import progress, scales
from jaxcg._loop.context import Loop
from jaxcg._loop.state import FORMAT, START, STARTED, Cursor, Point, State, Verdict
from jaxcg._loop.status import Status
from jaxcg._methods.directions.base import Direction
from jaxcg._methods.searches.base import LineSearch
from jaxcg._objective.outputs import Evaluation


def starting_state(loop: Loop, x: Vector, shapes: Evaluation) -> State:
    """A state whose next pass evaluates `x`, or the nearest point within the bounds."""
    if loop.box is None:
        return blank_state(loop.direction, loop.search, x, shapes)
    empty = loop.box.is_empty
    x = vectors.select(empty, x, loop.box.clip(x))
    state = blank_state(loop.direction, loop.search, x, shapes)
    failed = state._replace(status=jnp.int32(int(Status.INVALID_BOUNDS)), fun=state.fun + jnp.nan)
    return vectors.select(empty, failed, state)


def restarted(loop: Loop, state: State) -> State:
    """A new solve from the current point, with all that was learned of the curvature."""
    fresh, phase = starting_state(loop, state.x, loop.objective.shapes), state.cursor.phase
    learned = state.verdict.warm | ((phase != START) & (phase != STARTED))
    return fresh._replace(
        memory=state.memory,
        history=state.history,
        scales=state.scales,
        cursor=fresh.cursor._replace(scale=state.cursor.scale, unscale=state.cursor.unscale),
        verdict=fresh.verdict._replace(warm=learned),
    )


def blank_state(direction: Direction, search: LineSearch, x: Vector, shapes: Evaluation) -> State:
    zeros = vectors.zeros_like(tuple(map(widen, x)))
    dtype = vectors.scalar_dtype(x)
    fun_dtype = vectors.scalar_dtype([shapes.fun, *x])
    fun, zero, count = jnp.zeros((), fun_dtype), jnp.zeros((), dtype), jnp.int32(0)
    aux = vectors.zeros_like(shapes.aux)
    no, yes, one = jnp.array(False), jnp.array(True), jnp.ones((), dtype)
    return State(
        format=jnp.int32(FORMAT),
        x=x,
        fun=fun,
        aux=aux,
        gradient_norm=zero,
        status=jnp.int32(int(Status.RUNNING)),
        nit=count,
        nfev=count,
        njev=count,
        nhev=count,
        gradient=zeros,
        origin=x,
        origin_gradient=zeros,
        # Zero, or NaN where x is not finite: the first slope then shows it.
        direction=tuple(0 * widen(block) for block in x),
        memory=direction.init(zeros),
        search=search.init(dtype),
        cursor=Cursor(
            phase=jnp.int32(START),
            step=zero,
            trials=count,
            slope=zero,
            origin_fun=fun,
            origin_slope=zero,
            natural=no,
            restart=yes,
            lowest_step=zero,
            lowest_change=zero,
            scale=one,
            unscale=one,
        ),
        progress=progress.blank(fun, vectors.max_norm(x)),
        best=None if search.monotone else Point(x, fun, zeros, aux),
        history=None,
        scales=scales.at_start(x),
        verdict=no_verdict(fun),
    )


def no_verdict(fun: Array) -> Verdict:
    no, far = jnp.zeros_like(fun, bool), jnp.full_like(fun, jnp.inf)
    count = jnp.zeros_like(fun, jnp.int32)
    return Verdict(no, count + int(Status.RUNNING), no, far, far, count, no)
