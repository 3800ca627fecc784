"""One iteration of line-search SQP, as in Nocedal and Wright's chapter 18.

The model of the Hessian starts from that of f, which suits a convex quadratic program, and BFGS
keeps it up. Once the steps are short it is measured again, along the active constraints,
which ends in Newton's method and shows whether the point is a minimum.

It is quick, but not sure. Whatever it does not settle goes to the rounds: see `hand_over.py`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import vectors
from jaxcg._arrays.control import first_true
from jaxcg._arrays.dense import MOST_DENSE
from jaxcg._arrays.vectors import matmul, select
from jaxcg._constraints.context import Context
from jaxcg._constraints.sqp import confirmation, criteria, metric
from jaxcg._constraints.sqp import step as steps
from jaxcg._constraints.sqp.confirmation import Kind, Probe
from jaxcg._constraints.sqp.oracle import Lagrangian, Oracle
from jaxcg._constraints.sqp.search import Merit, Search
from jaxcg._constraints.sqp.state import Newton, Phase, State
from jaxcg._constraints.sqp.step import Linearisation, Step
from jaxcg._constraints.survey import Values
from jaxcg._loop.counts import Counts

# Above `MOST_DENSE` unknowns, dense matrices pay only for so many constraints or more.
_MOST_UNKNOWNS, _FEWEST_CONSTRAINTS, _MOST_ENTRIES = 2000, 50, 2**23
_MOST_RESTARTS, _MOST_MEASUREMENTS = 3, 20
# It gives up after so many evaluations, and so many more for each of the first unknowns.
_EVALUATIONS, _PER_UNKNOWN, _COUNTED_UNKNOWNS = 200, 5, 80
# After a short step the curvature is measured again, unless sᵀBs has fallen to this share.
_CONTRACTION = 0.01


def pays(context: Context, constraints: int) -> bool:
    n = vectors.size(context.layout.vector_like())
    is_worth_it = n <= MOST_DENSE or (n <= _MOST_UNKNOWNS and constraints >= _FEWEST_CONSTRAINTS)
    is_precise = context.eps <= float(jnp.finfo(jnp.float32).eps)
    return is_worth_it and is_precise and n * constraints <= _MOST_ENTRIES


class Flow(NamedTuple):
    """A driver's `while` and `if`. Each takes a test of the state, an update and the state."""

    repeat: Callable[[Callable[[Any], Array], Callable[[Any], Any], Any], Any]
    once: Callable[[Callable[[Any], Array], Callable[[Any], Any], Any], Any]


def measure(oracle: Oracle, state: State) -> State:
    """The phase MEASURE."""
    lagrangian = oracle.lagrangian
    return _measured(state, lagrangian and lagrangian(state.found.x, *_tangents_as_steps(state)))


def iterate(flow: Flow, oracle: Oracle, context: Context, state: State) -> State:
    """The phase PLAN, and those that carry it out. It makes at most one step."""

    def try_a_point(state: State) -> State:
        return _judged(context, state, oracle.values(state.trial.x))

    def move(state: State) -> State:
        return _moved(context, state, oracle.jacobian(state.trial.x), oracle.lagrangian is not None)

    state = flow.repeat(Phase.SEARCH.matches, try_a_point, _planned(context, state))
    state = flow.once(Phase.MOVE.matches, move, state)
    return flow.once(Phase.RESTART.matches, functools.partial(_restarted, context), state)


def confirm(oracle: Oracle, context: Context, state: State) -> State:
    """One probe of the phase CONFIRM, which needs a Hessian."""
    assert oracle.lagrangian is not None
    probe, request = _probe(context, state)
    return _probed(context, state, probe, oracle.lagrangian(*request))


def begin(context: Context, found: Values, jacobian: Array, tolerance: Array) -> State:
    here = Linearisation.of(context, found, jacobian)
    step, count = Step.none(here), jnp.int32(0)
    state = State(
        phase=count,
        found=found,
        here=here,
        last_fun=here.fun + jnp.nan,
        factor=metric.diagonal(here.gradient, here.extent),
        step=step,
        merit=Merit.of(here, step, jnp.zeros_like(here.values), context.eps),
        search=Search.first(here, step)._replace(length=jnp.zeros_like(here.fun)),
        trial=found,
        newton=Newton.not_begun(step),
        onward=found.x,
        probe=count,
        restarts=count,
        tolerance=tolerance,
        counts=Counts(nit=count, nfev=count, njev=count, nhev=count),
    )
    # The first survey has taken one evaluation too.
    state = state.counting(evaluations=2, products=min(jacobian.shape))
    return _entering(
        context, state, (_is_lost(context, state), Phase.LOST), otherwise=Phase.MEASURE
    )


@jax.jit
def _tangents_as_steps(state: State) -> tuple[Array, Array, Array]:
    return state.multipliers, matmul(state.step.tangents, state.factor.T), state.step.freedom


@jax.jit
def _measured(state: State, found: Lagrangian | None) -> State:
    newton = state.newton._replace(is_held=state.step.is_held)
    state = state._replace(phase=jnp.int32(Phase.PLAN), newton=newton)
    if found is None:
        return state
    factor, is_convex, negative = metric.measured(state.factor, state.step.tangents, found.images)
    newton = newton._replace(is_convex=is_convex, negative_curvature=negative)
    return state._replace(factor=factor, newton=newton).counting(products=state.step.freedom)


@jax.jit
def _planned(context: Context, state: State) -> State:
    """With a step, and the phase that it calls for."""
    here, newton, eps = state.here, state.newton, context.eps
    step = steps.solve(here, state.factor, state.step.sides, eps)
    merit, search = Merit.of(here, step, state.merit.weights, eps), Search.first(here, step)
    planned = _aimed(context, state._replace(step=step, merit=merit, search=search))

    is_on_rows = criteria.is_on_active_rows(here, step, eps)
    is_stationary = criteria.is_stationary(here, step, newton.last_decrement, eps)
    planned = planned._replace(probe=confirmation.first_kind(here, step))
    verdict = first_true(
        (~newton.is_convex, Phase.UNCONFIRMED),
        (planned.probe == int(Kind.NONE_LEFT), Phase.MINIMUM),
        otherwise=Phase.CONFIRM,
    )
    is_small_change = context.limits.is_small_change(state.last_fun, here.fun)
    planned = _entering(
        context,
        planned,
        (is_on_rows & (planned.stationarity(context) <= state.tolerance), Phase.UNCONFIRMED),
        (is_stationary & newton.suits(step), verdict),
        (is_stationary, Phase.MEASURE),
        (is_on_rows & is_small_change, Phase.SMALL_CHANGE),
        (criteria.is_useless(here, step, merit, eps), Phase.RESTART),
        otherwise=Phase.SEARCH,
    )
    # No step has yet been tried with what is about to be measured.
    anew = _counted(newton._replace(last_decrement=newton.last_decrement + jnp.inf), True)
    return planned._replace(newton=select(Phase.MEASURE.matches(planned), anew, newton))


def _aimed(context: Context, state: State) -> State:
    x = context.tree(state.search.point(state.here, state.step, state.factor))
    return state._replace(
        trial=state.trial._replace(x=select(state.search.is_accepted, state.trial.x, x))
    )


@jax.jit
def _judged(context: Context, state: State, found: Values) -> State:
    here, step = state.here, state.step
    trial = Linearisation.of(context, found, here.jacobian)
    search = state.search.after(here, step, state.merit, trial, context.eps)
    state = state._replace(search=search, trial=found).counting(evaluations=1)
    return _entering(
        context,
        _aimed(context, state),
        (search.is_accepted, Phase.MOVE),
        (
            search.has_failed & criteria.is_in_newton_range(here, step, context.eps),
            Phase.UNCONFIRMED,
        ),
        (search.has_failed, Phase.RESTART),
        otherwise=Phase.SEARCH,
    )


@jax.jit(static_argnums=3)
def _moved(context: Context, state: State, jacobian: Array, has_hessian: bool) -> State:
    last, step, newton, length = state.here, state.step, state.newton, state.search.length
    here = Linearisation.of(context, state.trial, jacobian)
    is_in_range = (length == 1) & criteria.is_in_newton_range(last, step, context.eps)
    is_slow = step.decrement >= _CONTRACTION * newton.last_decrement
    measures = is_in_range & (is_slow | ~newton.suits(step))
    newton = _counted(newton._replace(last_decrement=step.decrement), measures)

    change = here.lagrangian_gradient(step.multipliers) - last.lagrangian_gradient(step.multipliers)
    p = length * (step.p + length * state.search.correction)
    updated = metric.updated(state.factor, p, matmul(change, state.factor))
    state = state._replace(
        found=state.trial,
        onward=state.trial.x,
        here=here,
        last_fun=last.fun,
        factor=jnp.where(is_in_range & has_hessian, state.factor, updated),
        newton=select(is_in_range, newton, Newton.not_begun(step)),
    ).counting(nit=1, products=min(jacobian.shape))
    cases = (_is_lost(context, state), Phase.LOST), (measures, Phase.MEASURE)
    return _entering(context, state, *cases, otherwise=Phase.PLAN)


@jax.jit
def _probe(context: Context, state: State) -> tuple[Probe, tuple[Any, ...]]:
    """And what to ask of the oracle's `lagrangian` there."""
    probe = Probe.of(state.probe, state.here, state.step, state.factor, context.eps)
    rows = jnp.zeros_like(state.factor).at[0].set(probe.tangent)
    return probe, (context.tree(probe.x), state.multipliers, rows, probe.products)


@jax.jit
def _probed(context: Context, state: State, probe: Probe, found: Lagrangian) -> State:
    fails = ~probe.passes(state.here, state.step, state.factor, found)
    is_finite = jnp.isfinite(found.value + jnp.sum(found.gradient))
    onward = select(fails & is_finite, context.tree(probe.x), state.onward)
    state = state._replace(probe=probe.next_kind, onward=onward)
    return _entering(
        context,
        state.counting(evaluations=1, products=probe.products),
        (fails, Phase.UNCONFIRMED),
        (state.probe == int(Kind.NONE_LEFT), Phase.MINIMUM),
        otherwise=Phase.CONFIRM,
    )


def _counted(newton: Newton, measures: Array | bool) -> Newton:
    return newton._replace(measurements=newton.measurements + jnp.int32(measures))


@jax.jit
def _restarted(context: Context, state: State) -> State:
    """With nothing learned. Nearly dependent rows give huge multipliers, which spoil the model."""
    here, step = state.here, Step.none(state.here)
    state = state._replace(
        factor=metric.diagonal(here.gradient, here.extent),
        step=step,
        merit=state.merit._replace(weights=jnp.zeros_like(here.values)),
        newton=Newton.not_begun(step),
        restarts=state.restarts + 1,
    )
    return _entering(context, state, otherwise=Phase.PLAN)


def _is_lost(context: Context, state: State) -> Array:
    """Something is not finite, the limits are the wrong way round, or x is running off."""
    here = state.here
    is_sound = jnp.all(jnp.isfinite(here.lagrangian_gradient(jnp.ones_like(here.values))))
    is_sound &= jnp.isfinite(here.fun + jnp.sum(here.violations(here.values)))
    return ~(is_sound & jnp.all(here.lower <= here.upper)) | context.is_far(state.found.x)


def _entering(context: Context, state: State, *cases: tuple[Array, Any], otherwise: Phase) -> State:
    """The phase of the first case that holds, unless it would go on and a limit is reached."""
    phase, counts, limits = first_true(*cases, otherwise=otherwise), state.counts, context.limits
    most = _EVALUATIONS + _PER_UNKNOWN * min(state.here.x.size, _COUNTED_UNKNOWNS)
    searches, probes = phase == int(Phase.SEARCH), phase == int(Phase.CONFIRM)
    is_cut_off = searches & (counts.nit >= limits.maxiter)
    if limits.maxfev is not None:  # the last is kept for a survey
        is_cut_off |= (searches | probes) & (counts.nfev + 2 > limits.maxfev)
    is_measured_out = state.newton.measurements >= _MOST_MEASUREMENTS
    phase = first_true(
        (is_cut_off, Phase.CUT_OFF),
        ((phase == int(Phase.MEASURE)) & is_measured_out, Phase.UNCONFIRMED),
        ((searches & (counts.nfev >= most)) | (state.restarts > _MOST_RESTARTS), Phase.LOST),
        otherwise=phase,
    )
    return state._replace(phase=phase)
