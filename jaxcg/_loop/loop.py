"""The one loop. Each pass evaluates one trial point, after a turn if the last was accepted.

The current point is always the last one evaluated, so its value, gradient and aux belong
together and no pass has to choose between two vectors. To return to an earlier trial, the loop
evaluates it again.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import vectors
from jaxcg._arrays.vectors import Vector, once, select
from jaxcg._loop import history as _history
from jaxcg._loop import progress as _watch
from jaxcg._loop import trial_points as _ray
from jaxcg._loop.initial import blank_state
from jaxcg._loop.limits import Limits, first_true
from jaxcg._loop.outcome import current_point, result_at
from jaxcg._loop.result import Result
from jaxcg._loop.scalar_packing import Bundle, Bundler
from jaxcg._loop.state import RETREAT, SEARCH, START, TURN, State
from jaxcg._loop.status import Status
from jaxcg._methods.directions.base import Direction, Move, Site
from jaxcg._methods.searches import first_step
from jaxcg._methods.searches.base import Line, LineSearch, Opening, Trial
from jaxcg._objective.objective import Objective
from jaxcg._objective.outputs import Evaluation

_RUNNING = int(Status.RUNNING)
# A bound on the passes of one line, should an objective not give the same answer twice.
_MAX_PASSES = 10_000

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
        trial = Trial(cursor.step, cursor.scaled(state.fun - cursor.origin_fun), cursor.slope)
        search, retry = self.search.retry(state.search, line, trial, cursor.trials)
        floor = cursor.scaled(_watch.floor(state.watch, cursor.origin_fun, line.eps))
        watch = _watch.after_trial(state.watch, line, trial, floor)
        jump = (retry.jump * cursor.unscale).astype(state.fun.dtype)
        watch = select(
            retry.fail, _watch.after_failure(watch, cursor.origin_fun, jump, line.eps), watch
        )

        lower = trial.finite & (trial.change < cursor.lowest_change)
        lowest_step = jnp.where(lower, trial.step, cursor.lowest_step)
        level = trial.finite & (jnp.abs(trial.change) <= line.headroom)
        # Close to the tolerance, a point no worse within rounding is a fresh draw of g.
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
        x = _ray.along(state.origin, state.cursor.step, state.direction)
        state = state._replace(nfev=state.nfev + 1, njev=state.njev + 1)
        return self.assess(state, x, self.objective.evaluate(x))

    def turn(self, state: State) -> State:
        """Choose a direction and the first step along it."""
        cursor, x = state.cursor, state.x
        move = Move(
            state.direction,
            cursor.step,
            vectors.subtract(state.gradient, state.origin_gradient),
            cursor.scaled(state.fun - cursor.origin_fun),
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
            self.minibatch,
            hessian,
            retry,
        )
        proposal = self.direction.propose(state.memory, move, site)
        d, zero = proposal.direction, jnp.zeros_like(cursor.step)

        largest_x, largest_d, sensitivity = _ray.sizes(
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
            value = self.objective.value(_ray.along(x, step, d))
            return cursor.scaled(value.astype(state.fun.dtype) - state.fun)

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
        fun = found.fun.astype(state.fun.dtype)
        gradient = vectors.scale(cursor.scale, found.gradient)
        slope, largest = vectors.dot(gradient, state.direction), vectors.max_norm(gradient)
        norm = jnp.sqrt(vectors.dot(gradient, gradient)) if self.euclidean else largest
        finite = jnp.isfinite(fun) & jnp.isfinite(slope)
        norm = norm * cursor.unscale
        tolerance = self.limits.tolerance(jnp.where(starting, norm, watch.initial_norm))
        passes_test = finite & (norm <= tolerance)
        trial = Trial(cursor.step, cursor.scaled(fun - cursor.origin_fun), slope)
        trials = cursor.trials + 1

        bottomless = finite & ~starting & _watch.bottomless(watch, fun)
        # At the rounding floor, a trial that passes the test is taken whatever its slope.
        lucky = passes_test & (jnp.abs(trial.change) <= line.headroom)
        accepted = self.search.accepts(state.search, line, trial, trials)
        arrived = once(~searching | bottomless | lucky | accepted)
        factor, inverse = _ray.rescaling(cursor.scale, largest, gradient)
        # A point whose gradient needs another scale is evaluated again before it counts.
        rescaled = arrived & finite & (factor != 1) & (trials < _MAX_PASSES)
        landed = arrived & ~rescaled
        stepped = landed & (cursor.step > 0)

        floor = _watch.floor(watch, fun, line.eps)
        erratic = _watch.is_erratic(
            line, trial, trials, cursor.scaled(floor), cursor.scaled(watch.rounding)
        )
        watched, exhausted, gave_up = _watch.after_step(watch, fun, norm, floor, erratic, tolerance)
        begun = _watch.begin(watch, fun, norm)
        watch = select(landed, select(starting, begun, watched), watch)

        nit = state.nit + stepped.astype(state.nit.dtype)
        status = first_true(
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
            phase=first_true(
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
            state = state._replace(best=select(better, current_point(state), state.best))
        if state.history is not None:
            state = state._replace(history=_history.record(state.history, state, started | stepped))
        if self.observer is None:
            return state
        stop = self.observer(result_at(current_point(state), state, self.objective.layout), stepped)
        stop &= (state.status == _RUNNING) | (state.status == int(Status.MAX_ITERATIONS))
        return state._replace(status=jnp.where(stop, int(Status.STOPPED), state.status))

    def _line(self, state: State) -> Line:
        cursor, fun = state.cursor, state.cursor.origin_fun
        # A value summed in float64 is no more precise than the float32 it was made from.
        eps = vectors.coarsest_eps([self.objective.shapes.fun, *state.gradient])
        slack = float(self.search.rounding_slack)
        return Line(
            slope=cursor.origin_slope,
            size=cursor.scaled(jnp.abs(fun)),
            noise=cursor.scaled(_watch.noise(state.watch, fun, eps)),
            headroom=cursor.scaled(slack * _watch.headroom(state.watch, fun, eps)),
            iteration=state.nit + 1,
            natural=cursor.natural,
            eps=eps,
        )
