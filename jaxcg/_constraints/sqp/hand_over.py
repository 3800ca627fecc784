"""From the start to SQP, and from where that ends to a result or to the rounds."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._arrays.control import first_true
from jaxcg._arrays.vectors import select
from jaxcg._constraints import penalties, rounds, survey, watching
from jaxcg._constraints.context import Context, start_of
from jaxcg._constraints.sqp import criteria, escape, iteration
from jaxcg._constraints.sqp.iteration import Flow
from jaxcg._constraints.sqp.oracle import Oracle
from jaxcg._constraints.sqp.state import Phase, State
from jaxcg._constraints.state import Outer, Point
from jaxcg._constraints.survey import Slopes, Survey, Values
from jaxcg._loop.status import Status

_escapes = jax.jit(escape.probes)
_nearby = jax.jit(lambda context, x: context.layout.unpack(survey.nearby(context, x)))


def begin(oracle: Oracle, context: Context) -> tuple[State, Outer, Slopes]:
    """The first states of SQP and of the rounds, and the slopes at the start."""
    x = start_of(context)
    return _begun(context, oracle.values(x), oracle.jacobian(x), oracle.values(_nearby(context, x)))


def end(flow: Flow, oracle: Oracle, context: Context, outer: Outer, state: State) -> Outer:
    """The state of the rounds. Its status is RUNNING if they are needed."""

    def look_for_a_way_down(outer: Outer) -> Outer:
        return _escaped(context, outer, state, list(map(oracle.values, _escapes(context, state))))

    if oracle.lagrangian is not None:
        probe = functools.partial(iteration.confirm, oracle, context)
        state = flow.repeat(Phase.CONFIRM.matches, probe, state)
    outer, is_in_doubt = _ended(
        context, outer, state, oracle.values(_nearby(context, state.found.x))
    )
    return flow.once(lambda _: is_in_doubt, look_for_a_way_down, outer)


@jax.jit
def _begun(
    context: Context, found: Values, jacobian: Array, nearby: Values
) -> tuple[State, Outer, Slopes]:
    zeros = jnp.zeros_like(found.rows.values)
    slopes = survey.slopes_by(context, found, jacobian, nearby.gradient, zeros)
    outer = rounds.begin(context, slopes)
    return iteration.begin(context, found, jacobian, outer.tolerance), outer, slopes


@jax.jit
def _ended(context: Context, first: Outer, state: State, nearby: Values) -> tuple[Outer, Array]:
    """And whether the rounds would start from a point that may be a saddle."""
    state, point = state.counting(evaluations=1), state.point()
    jacobian = state.here.jacobian
    slopes = survey.slopes_by(context, state.found, jacobian, nearby.gradient, point.multipliers)
    found = Survey.of(context, point.x, slopes)
    status, outer = _status(context, state, found), _for_the_rounds(context, first, state, found)
    is_final = (status == int(Status.CONVERGED)) | (status == int(Status.SMALL_CHANGE))
    best: Point = select(is_final, point, outer.best)
    is_in_doubt = Phase.UNCONFIRMED.matches(state) & (state.step.freedom > 0)
    is_in_doubt &= status == int(Status.RUNNING)
    return outer._replace(status=status, spent=state.counts, best=best), is_in_doubt


def _status(context: Context, state: State, found: Survey) -> Array:
    # The survey's few products can understate the terms of a row, which J itself shows.
    is_feasible = criteria.is_on_active_rows(state.here, state.step, context.eps)
    is_feasible = state.has_arrived & (
        is_feasible | found.is_feasible(state.point().seen.distances)
    )
    is_minimum = Phase.MINIMUM.matches(state) & found.is_balanced
    succeeds = is_minimum & context.limits.accepts_a_minimum(found.stationarity)
    succeeds |= found.stationarity <= state.tolerance
    is_cut_off, counts = Phase.CUT_OFF.matches(state), state.counts
    lacks_evaluations = rounds.lacks_evaluations(context, counts.nfev + escape.EVALUATIONS)
    return first_true(
        (is_feasible & succeeds, Status.CONVERGED),
        (is_feasible & Phase.SMALL_CHANGE.matches(state), Status.SMALL_CHANGE),
        (is_cut_off & (counts.nit >= context.limits.maxiter), Status.MAX_ITERATIONS),
        (is_cut_off | lacks_evaluations, Status.MAX_EVALUATIONS),
        otherwise=Status.RUNNING,
    )


def _for_the_rounds(context: Context, first: Outer, state: State, found: Survey) -> Outer:
    """They go on from a point that is about stationary, or feasible and the best so far."""
    point = state.point()
    surveyed = rounds.with_survey(first, point, found)
    from_here = rounds.descending(penalties.afresh(surveyed))
    multipliers = jnp.where(state.has_arrived, point.multipliers, 0)
    from_here = from_here._replace(
        start=state.onward, terms=from_here.terms._replace(multipliers=multipliers)
    )
    from_the_start = surveyed._replace(survey=first.survey)
    # A point that has run off says nothing: far out, any violation looks small.
    has_run_off = watching.has_run_away(first, point.seen) | context.is_far(point.x)
    is_best = found.is_feasible(point.seen.violations) & (surveyed.best.seen.fun == point.seen.fun)
    is_best &= context.is_close(point.x)
    otherwise = select(has_run_off, first, select(is_best, from_here, from_the_start))
    return select(state.has_arrived, from_here, otherwise)


@jax.jit
def _escaped(context: Context, outer: Outer, state: State, found: list[Values]) -> Outer:
    spent = state._replace(counts=outer.spent).counting(evaluations=escape.EVALUATIONS).counts
    return outer._replace(start=escape.lowest(context, state, found), spent=spent)
