"""What every part of a pass needs to know."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import vectors
from jaxcg._arrays.box import VectorBox, without
from jaxcg._arrays.vectors import Vector
from jaxcg._loop import bent_lines, progress, trial_points
from jaxcg._loop.limits import Limits
from jaxcg._loop.result import Result
from jaxcg._loop.state import State
from jaxcg._methods.directions.base import Direction
from jaxcg._methods.searches.base import Line, LineSearch, Trial
from jaxcg._objective.objective import Objective

# Sees each new iterate (if the flag is set), and says whether to stop.
Observer = Callable[[Result, Array], Array]


@dataclasses.dataclass(frozen=True)
class Loop:
    """A method bound to a problem, while tracing. In its states `x` is a vector."""

    objective: Objective
    direction: Direction
    search: LineSearch
    limits: Limits
    euclidean: bool = False
    observer: Observer | None = None
    same_loss: bool = True  # False if the gradient may be replaced between iterations
    preconditioned: Array | bool = True  # see Site
    minibatch: Array | bool = False
    scaled: bool = True  # whether the method works on weighted unknowns
    box: VectorBox | None = None
    confirms: bool = True  # if not, it stops, still running, where a confirmation is due

    def along(self, origin: Vector, step: Array, direction: Vector) -> Vector:
        """Every point that is evaluated comes from here."""
        x = trial_points.along(origin, step, direction)
        return x if self.box is None else self.box.clip(x)

    def held(self, state: State) -> Vector | None:
        return None if self.box is None else self.box.holding(state.x, state.gradient)

    def projected_gradient(self, state: State) -> Vector:
        return without(self.held(state), state.gradient)


def precision(loop: Loop, state: State) -> float:
    """The machine epsilon of the coarsest of x and f, which is the one that limits both."""
    return vectors.coarsest_eps([loop.objective.shapes.fun, *state.gradient, *state.x])


def current_line(loop: Loop, state: State) -> Line:
    """The line that the cursor is on, as a search sees it."""
    cursor, fun = state.cursor, state.cursor.origin_fun
    eps = vectors.coarsest_eps([loop.objective.shapes.fun, *state.gradient])
    slack = float(loop.search.rounding_slack)
    line = Line(
        slope=cursor.origin_slope,
        size=cursor.scaled(jnp.abs(fun)),
        noise=cursor.scaled(progress.noise(state.progress, fun, eps)),
        headroom=cursor.scaled(slack * progress.headroom(state.progress, fun, eps)),
        iteration=state.nit + 1,
        natural=cursor.natural,
        eps=eps,
    )
    if loop.box is None:
        return line
    chord = bent_lines.straightened(loop.box, state).cursor.origin_slope
    share = jnp.clip(chord / cursor.origin_slope, 0, 1)
    return line._replace(bent=bent_lines.is_bent(loop.box, state), share=share)


def unbounded_below(loop: Loop, state: State) -> Array:
    lowest = progress.unbounded_below(state.progress)
    return lowest if loop.box is None else jnp.where(loop.box.is_open, lowest, -jnp.inf)


def current_trial(state: State) -> Trial:
    cursor = state.cursor
    return Trial(cursor.step, cursor.scaled(state.fun - cursor.origin_fun), cursor.slope)
