"""The trial points from one Jacobian: steps, jumps, or the probes of a root."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._arrays.vectors import select
from jaxcg._loop.status import Status
from jaxcg._squares.context import Context
from jaxcg._squares.jacobians import Step, flushed
from jaxcg._squares.jumps import Jump, Look, Nudge, Snap
from jaxcg._squares.roots import Residuals, RootTest
from jaxcg._squares.state import Move, State
from jaxcg._squares.steps import Model, Steps

_JUMPS: dict[Move, type[Jump]] = {Move.NUDGE: Nudge, Move.LOOK: Look, Move.SNAP: Snap}


class Departure(NamedTuple):
    """What is known at a point, and stays the same throughout the trials from it."""

    model: Model
    move: Array
    row_weights: Array | None  # of the equations in that model, if the system is square
    is_fill: Array | None  # under a robust loss, the residuals that only the model can follow
    kinds: Residuals
    # These two are for the driver.
    is_iterate: Array
    is_best: Array


class Trial(NamedTuple):
    x: Array
    step: Step  # of the model, which only a step or the first probe of a root follows


class Search(NamedTuple):
    """The trials so far."""

    x: Array  # of the last
    trials: Array
    products: Array
    is_done: Array
    is_taken: Array
    steps: Steps
    root_test: RootTest


def begin(state: State, departure: Departure) -> Search:
    point, move, damping = departure.model.point, departure.move, state.descent.damping
    has_none = Move.REWEIGH.matches(move) | (state.status != int(Status.RUNNING))
    return Search(
        x=point.x,
        trials=jnp.int32(0),
        products=jnp.int32(0),
        is_done=has_none | ~point.is_usable,
        is_taken=jnp.array(False),
        steps=Steps.first(point, damping),
        root_test=RootTest.first(departure.kinds),
    )


def propose(context: Context, state: State, departure: Departure, search: Search) -> Trial:
    model, move, count = departure.model, departure.move, search.trials
    needs_step = Move.TEST_ROOT.matches(move) & RootTest.needs_step(count)
    needs_step = Move.STEP.matches(move) | (needs_step & jnp.any(departure.kinds.needs_crossing))
    step = search.steps.next_step(model, context.eps, is_skipped=~needs_step)
    x, s = model.point.x, jnp.where(needs_step, model.move(step), 0)
    points = {kind: jump(context, state, model.point).x(count) for kind, jump in _JUMPS.items()}
    points[Move.TEST_ROOT] = search.root_test.x(count, x, context.start, s)
    return Trial(x=context.inside(_of_move(move, points, x + s)), step=step)


def judge(
    context: Context, state: State, departure: Departure, search: Search, trial: Trial, found: Array
) -> Search:
    """With the residuals `found` at the trial."""
    model, point, count = departure.model, departure.model.point, search.trials
    found = flushed(found)
    root_test = search.root_test.after(count, departure.kinds, found)
    if departure.row_weights is not None:
        found *= departure.row_weights
    if departure.is_fill is not None:
        by_model = point.residuals + point.jacobian.times(trial.x - point.x)
        found = jnp.where(departure.is_fill, by_model, found)
    steps, is_taken = search.steps.after(model, trial.step, trial.x, found, count == 0, context.eps)

    gain, endings = model.gain(steps.change), {}
    for kind, jump_from in _JUMPS.items():
        jump = jump_from(context, state, point)
        will_do = jnp.isfinite(gain) & jump.will_do(count, found, gain)
        endings[kind] = will_do, count + 1 >= jump.count
    endings[Move.TEST_ROOT] = jnp.array(False), root_test.is_done
    is_taken, is_last = _of_move(departure.move, endings, (is_taken, steps.gives_up(count + 1)))
    return Search(
        x=trial.x,
        trials=count + 1,
        products=search.products + trial.step.products,
        is_done=is_taken | is_last,
        is_taken=is_taken,
        steps=steps,
        root_test=root_test,
    )


def _of_move(move: Array, choices: dict[Move, Any], of_step: Any) -> Any:
    def choose(chosen: Any, kind: Move) -> Any:
        return select(kind.matches(move), choices[kind], chosen)

    return functools.reduce(choose, choices, of_step)
