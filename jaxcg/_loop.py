"""The one loop. Each pass evaluates one trial point, after a turn if the last was accepted.

The current point is always the last one evaluated, so its value, gradient and aux belong
together and no pass has to choose between two vectors. To return to an earlier trial, the loop
evaluates it again.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import _history, _state, _watch
from jaxcg import _vectors as vectors
from jaxcg._directions.base import Direction, Move, Site
from jaxcg._bundle import Bundle, Bundler
from jaxcg._layout import widen
from jaxcg._objective import Objective
from jaxcg._result import Result
from jaxcg._searches import first_step
from jaxcg._searches.base import Line, LineSearch, Opening, Trial
from jaxcg._state import RETREAT, SEARCH, START, TURN, Cursor, Point, State
from jaxcg._status import Status
from jaxcg._tracing import Evaluation
from jaxcg._vectors import Vector, once, select

_RUNNING = int(Status.RUNNING)
# A bound on the passes of one line, should an objective not give the same answer twice.
_MAX_PASSES = 10_000
# Up to this size a pass over a vector costs less than a branch around it.
_TINY = 32
_LOST_ULPS = 8

# Sees each new iterate (if the flag is set), and says whether to stop.
Observer = Callable[[Result, Array], Array]


class Limits(NamedTuple):
    """When to stop. These are arrays, so new values need no new compilation."""

    gtol: Array
    grtol: Array
    maxiter: Array

    def tolerance(self, initial_norm: Array) -> Array:
        gtol, grtol = (jnp.asarray(limit).astype(initial_norm.dtype) for limit in self[:2])
        return jnp.maximum(gtol, jnp.where(grtol > 0, grtol * initial_norm, 0))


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

    def blank(self, x: Vector, history_rows: int = 0, iterates: bool = False) -> State:
        """A state whose next pass evaluates `x`."""
        state = blank_state(self.direction, self.search, x, self.objective.shapes)
        if not history_rows:
            return state
        return state._replace(history=_history.blank(_history.entry(state, iterates), history_rows))

    def advance(self, state: State, iterations: Array | None = None) -> State:
        """Make passes until the solve ends, or has made so many more iterations."""
        first = state.nit

        def unfinished(state: State) -> Array:
            running = state.status == _RUNNING
            if iterations is None:
                return running
            return running & ((state.cursor.phase != TURN) | (state.nit - first < iterations))

        bundler = Bundler(state)

        def make_pass(bundle: Bundle) -> Bundle:
            turning = bundler.unpack(bundle).cursor.phase == TURN
            bundle = jax.lax.cond(
                turning, bundler.lift(self.turn), bundler.lift(self.retry), bundle
            )
            return bundler.lift(self.try_step)(bundle)

        end = jax.lax.while_loop(
            lambda b: unfinished(bundler.unpack(b)), make_pass, bundler.pack(state)
        )
        return bundler.unpack(end)

    def make_pass(self, state: State) -> State:
        """One pass for a lane of a batch. A lane that has ended is left as it is."""
        running = state.status == _RUNNING
        turning = running & (state.cursor.phase == TURN)
        new = self.try_step(jax.lax.cond(turning, self.turn, self.retry, state))
        # Such a lane evaluates its last point again, so only its scalars could change.
        return jax.tree.map(lambda a, b: a if a.ndim else jnp.where(running, a, b), new, state)

    def retry(self, state: State) -> State:
        """After a trial that was not accepted, choose another or give the line up."""
        cursor, line = state.cursor, self._line(state)
        trial = Trial(cursor.step, _scaled(state.fun - cursor.origin_fun, cursor), cursor.slope)
        search, retry = self.search.retry(state.search, line, trial, cursor.trials)
        floor = _scaled(_watch.floor(state.watch, cursor.origin_fun, line.eps), cursor)
        watch = _watch.after_trial(state.watch, line, trial, floor)
        jump = (retry.jump * cursor.unscale).astype(state.fun.dtype)
        watch = select(
            retry.fail, _watch.after_failure(watch, cursor.origin_fun, jump, line.eps), watch
        )

        lower = trial.finite & (trial.change < cursor.lowest_change)
        lowest_step = jnp.where(lower, trial.step, cursor.lowest_step)
        level = trial.finite & (jnp.abs(trial.change) <= line.headroom)
        wander = level & _watch.near_miss(watch, self.limits.tolerance(watch.initial_norm))
        cursor = cursor._replace(
            phase=jnp.where(retry.fail, RETREAT, cursor.phase),
            step=jnp.where(retry.fail, jnp.where(wander, trial.step, lowest_step), retry.step),
            lowest_step=lowest_step,
            lowest_change=jnp.where(lower, trial.change, cursor.lowest_change),
        )
        retried = state._replace(search=search, cursor=cursor, watch=watch)
        return select(state.cursor.phase == SEARCH, retried, state)

    def try_step(self, state: State) -> State:
        """Evaluate the point at the cursor, and judge it."""
        x = _along(state.origin, state.cursor.step, state.direction)
        state = state._replace(nfev=state.nfev + 1, njev=state.njev + 1)
        return self.assess(state, x, self.objective.evaluate(x))

    def turn(self, state: State) -> State:
        """Choose a direction and the first step along it."""
        cursor, x = state.cursor, state.x
        move = Move(
            state.direction,
            cursor.step,
            vectors.subtract(state.gradient, state.origin_gradient),
            _scaled(state.fun - cursor.origin_fun, cursor),
            cursor.origin_slope,
            cursor.slope,
            self._line(state).noise,
        )

        def hessian() -> vectors.LinearMap:
            apply = self.objective.hessian(x)
            return lambda v: vectors.scale(cursor.scale, apply(v))

        # Under vmap this also runs for lanes that are not turning; they should spend little.
        retry = (cursor.restart & (state.watch.idle > 0)) | (cursor.phase != TURN)
        site = Site(
            state.gradient,
            cursor.restart,
            self.same_loss,
            self.objective.preconditioner,
            self.preconditioned,
            hessian,
            retry,
        )
        proposal = self.direction.propose(state.memory, move, site)
        d, zero = proposal.direction, jnp.zeros_like(cursor.step)

        largest_x, largest_d, sensitivity = _sizes(
            cursor.restart | (state.watch.idle > 0), x, d, state.gradient
        )
        descends = (proposal.slope < 0) & jnp.isfinite(proposal.slope)
        state = state._replace(
            origin=x,
            # Depending on the slope, this is written after the old one is read, so in place.
            origin_gradient=select(descends, state.gradient, vectors.zeros_like(d)),
            direction=d,
            memory=proposal.memory,
            nhev=state.nhev + proposal.hessian_products,
            cursor=cursor._replace(
                phase=jnp.where(descends, jnp.int32(SEARCH), RETREAT),
                trials=jnp.int32(0),
                origin_fun=state.fun,
                origin_slope=proposal.slope,
                natural=jnp.asarray(proposal.natural),
                lowest_step=zero,
                lowest_change=zero,
            ),
            watch=state.watch._replace(
                rounding=(sensitivity * cursor.unscale).astype(state.fun.dtype),
                idle=jnp.where(descends, state.watch.idle, state.watch.idle + _watch.FAILURE),
                disputed=~descends,
            ),
        )
        line = self._line(state)
        guess = first_step.guess_step(
            line, cursor.restart, move.step, move.slope_before, largest_x, largest_d
        )

        def probe(step: Array) -> Array:
            value = self.objective.value(_along(x, step, d))
            return _scaled(value.astype(state.fun.dtype) - state.fun, cursor)

        opening = Opening(guess, move.change, cursor.restart, probe)
        search, step, probes = self.search.start(state.search, line, opening)
        return state._replace(
            search=search,
            cursor=state.cursor._replace(step=jnp.where(descends, step, 0)),
            nfev=state.nfev + probes,
            njev=state.njev + (0 if self.objective.shapes.gradient is None else probes),
        )

    def assess(self, state: State, x: Vector, found: Evaluation) -> State:
        """Make `x` the current point, and decide what the next pass does."""
        cursor, watch, line = state.cursor, state.watch, self._line(state)
        was_running = state.status == _RUNNING
        starting, searching = cursor.phase == START, cursor.phase == SEARCH
        fun, gradient = (
            found.fun.astype(state.fun.dtype),
            vectors.scale(cursor.scale, found.gradient),
        )
        slope, largest = vectors.dot(gradient, state.direction), vectors.max_norm(gradient)
        norm = jnp.sqrt(vectors.dot(gradient, gradient)) if self.euclidean else largest
        finite = jnp.isfinite(fun) & jnp.isfinite(slope)
        norm = norm * cursor.unscale
        passes_test = finite & (
            norm <= self.limits.tolerance(jnp.where(starting, norm, watch.initial_norm))
        )
        trial = Trial(cursor.step, _scaled(fun - cursor.origin_fun, cursor), slope)
        trials = cursor.trials + 1

        bottomless = finite & ~starting & _watch.bottomless(watch, fun)
        lucky = passes_test & (jnp.abs(trial.change) <= line.headroom)
        arrived = (
            ~searching | bottomless | lucky | self.search.accepts(state.search, line, trial, trials)
        )
        factor, inverse = _rescaling(cursor.scale, largest, gradient)
        arrived = once(arrived)
        rescaled = arrived & finite & (factor != 1) & (trials < _MAX_PASSES)
        landed = arrived & ~rescaled
        stepped = landed & (cursor.step > 0)

        # The marks of rounding: a step lost in x, or a search that could not find the minimum
        # of a line too short to be anything but a parabola.
        lost = cursor.step * -line.slope <= _LOST_ULPS * _scaled(watch.rounding, cursor)
        missed = (trials > 2) | ((trials == 2) & (jnp.abs(slope) > 0.01 * -line.slope))
        floor = _watch.floor(watch, fun, line.eps)
        flat = jnp.abs(fun - cursor.origin_fun) <= 10 * floor
        erratic = lost | (missed & flat) | (trial.change == 0) & (slope == line.slope)
        tolerance = self.limits.tolerance(watch.initial_norm)
        watched, exhausted, gave_up = _watch.after_step(watch, fun, norm, floor, erratic, tolerance)
        begun = _watch.begin(watch, fun, norm)
        watch = select(landed, select(starting, begun, watched), watch)

        nit = state.nit + stepped.astype(state.nit.dtype)
        status = _first_true(
            (~landed, Status.RUNNING),
            (starting & ~finite, Status.NOT_FINITE),
            (passes_test, Status.CONVERGED),
            (bottomless, Status.UNBOUNDED),
            (gave_up & watch.disputed, Status.LINE_SEARCH_FAILED),
            (gave_up, Status.PRECISION_LIMIT),
            (nit >= self.limits.maxiter, Status.MAX_ITERATIONS),
            otherwise=Status.RUNNING,
        )
        cursor = cursor._replace(
            phase=_first_true(
                (landed, TURN), (rescaled & ~starting, RETREAT), otherwise=cursor.phase
            ),
            trials=trials,
            slope=slope,
            restart=~searching | (landed & exhausted),
            scale=jnp.where(rescaled, cursor.scale * factor, cursor.scale),
            unscale=jnp.where(rescaled, cursor.unscale * inverse, cursor.unscale),
        )
        state = state._replace(
            x=x,
            fun=fun,
            aux=jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), found.aux, state.aux),
            gradient=gradient,
            gradient_norm=norm,
            status=status,
            nit=nit,
            cursor=cursor,
            watch=watch,
        )
        return self._record(state, landed & starting, stepped & was_running)

    def _record(self, state: State, started: Array, stepped: Array) -> State:
        """Show a new iterate to all who follow the path."""
        if state.best is not None:
            better = started | (stepped & (state.fun < state.best.fun))
            state = state._replace(best=select(better, _point(state), state.best))
        if state.history is not None:
            state = state._replace(history=_history.record(state.history, state, started | stepped))
        if self.observer is None:
            return state
        stop = self.observer(self._report(state, _point(state)), stepped)
        stop &= (state.status == _RUNNING) | (state.status == int(Status.MAX_ITERATIONS))
        return state._replace(status=jnp.where(stop, int(Status.STOPPED), state.status))

    def reopen(self, state: State) -> State:
        """Hold a state against the present limits, which need not be those that ended it."""
        endings = Status.CONVERGED, Status.MAX_ITERATIONS, Status.STOPPED, Status.RUNNING
        open_ended = jnp.any(state.status == jnp.array(list(map(int, endings)), jnp.int32))
        status = _first_true(
            (~open_ended | (state.cursor.phase != TURN), state.status),
            (
                state.gradient_norm <= self.limits.tolerance(state.watch.initial_norm),
                Status.CONVERGED,
            ),
            (state.nit >= self.limits.maxiter, Status.MAX_ITERATIONS),
            otherwise=Status.RUNNING,
        )
        return state._replace(status=status)

    def outcome(self, state: State) -> Point:
        """The point to return: the one that passed the test, or else the lowest."""
        if state.best is None:
            return _point(state)
        went_uphill = (state.status != int(Status.CONVERGED)) & (state.best.fun < state.fun)
        return select(went_uphill, state.best, _point(state))

    def result(self, state: State) -> Result:
        result = self._report(state, self.outcome(state))
        if state.history is None:
            return result
        history = _history.finish(state.history, state.nit, self.objective.layout)
        return dataclasses.replace(result, history=history)

    def _report(self, state: State, point: Point) -> Result:
        layout = self.objective.layout
        x, jac = layout.unpack(point.x), layout.unpack_gradient(point.gradient)
        counts = state.nit, state.nfev, state.njev, state.nhev
        return Result(x, point.fun, jac, point.aux, *counts, state.status, None)

    def _line(self, state: State) -> Line:
        cursor, fun = state.cursor, state.cursor.origin_fun
        # A value summed in float64 is no more precise than the float32 it was made from.
        eps = vectors.coarsest_eps([self.objective.shapes.fun, *state.gradient])
        slack = float(self.search.rounding_slack)
        return Line(
            slope=cursor.origin_slope,
            size=_scaled(jnp.abs(fun), cursor),
            noise=_scaled(_watch.noise(state.watch, fun, eps), cursor),
            headroom=_scaled(slack * _watch.headroom(state.watch, fun, eps), cursor),
            iteration=state.nit + 1,
            natural=cursor.natural,
            eps=eps,
        )


def blank_state(direction: Direction, search: LineSearch, x: Vector, shapes: Evaluation) -> State:
    """A state whose next pass evaluates `x`."""
    zeros = vectors.zeros_like(tuple(map(widen, x)))
    dtype = vectors.scalar_dtype(x)
    fun_dtype = vectors.scalar_dtype([shapes.fun, *x])
    fun, zero, count = jnp.zeros((), fun_dtype), jnp.zeros((), dtype), jnp.int32(0)
    aux = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes.aux)
    no, yes, one = jnp.array(False), jnp.array(True), jnp.ones((), dtype)
    return State(
        format=jnp.int32(_state.FORMAT),
        x=x,
        fun=fun,
        aux=aux,
        gradient_norm=zero,
        status=jnp.int32(_RUNNING),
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
            jnp.int32(START), zero, count, zero, fun, zero, no, yes, zero, zero, one, one
        ),
        watch=_watch.blank(fun, vectors.max_norm(x)),
        best=None if search.monotone else Point(x, fun, zeros, aux),
        history=None,
    )


def _point(state: State) -> Point:
    gradient = vectors.scale(state.cursor.unscale, state.gradient)
    return Point(state.x, state.fun, gradient, state.aux)


def _scaled(change: Array, cursor: Cursor) -> Array:
    return (change * cursor.scale.astype(change.dtype)).astype(cursor.scale.dtype)


def _along(origin: Vector, step: Array, direction: Vector) -> Vector:
    """origin + step · direction in the dtypes of x, and exactly the origin for a step of 0."""

    def finite(moved: Array, like: Array) -> Array:
        most = float(jnp.finfo(like.dtype).max)
        return (moved if jnp.iscomplexobj(like) else jnp.clip(moved, -most, most)).astype(
            like.dtype
        )

    moved = vectors.add(tuple(map(widen, origin)), step, direction)
    return select(step == 0, origin, tuple(map(finite, moved, origin)))


def _sizes(wanted: Array, x: Vector, d: Vector, gradient: Vector) -> tuple[Array, Array, Array]:
    """max|x|, max|d|, and how much f can change when x is rounded; 0 if not `wanted`."""

    def measure() -> tuple[Array, Array, Array]:
        pairs = zip(x, gradient, strict=True)
        terms = (float(jnp.finfo(a.dtype).eps) * jnp.sum(jnp.abs(widen(a) * g)) for a, g in pairs)
        return vectors.max_norm(x), vectors.max_norm(d), vectors.total(gradient, terms)

    nothing = (jnp.zeros((), vectors.scalar_dtype(x)),) * 3
    if vectors.size(x) <= _TINY:
        return select(wanted, measure(), nothing)
    return jax.lax.cond(wanted, measure, lambda: nothing)


def _rescaling(scale: Array, largest: Array, gradient: Vector) -> tuple[Array, Array]:
    """A factor for `scale` that brings squares of the gradient towards range, and its inverse."""
    bound = 2.0 ** (min(jnp.finfo(block.dtype).maxexp for block in gradient) // 4)
    shrink = (largest > bound) & (scale > bound**-3)
    # A gradient of zero may be one that a small scale has flushed away.
    grow = (largest < 1 / bound) & (scale < bound**3) & ((largest > 0) | (scale < 1))
    one = jnp.ones_like(scale)
    return (
        jnp.where(shrink, 1 / bound, jnp.where(grow, bound, one)),
        jnp.where(shrink, bound, jnp.where(grow, 1 / bound, one)),
    )


def _first_true(*cases: tuple[Array, int | Array], otherwise: int | Array) -> Array:
    chosen = jnp.int32(otherwise)
    for condition, value in reversed(cases):
        chosen = jnp.where(condition, jnp.int32(value), chosen)
    return chosen
