"""One iteration of line-search SQP, as in Nocedal and Wright's chapter 18.

The model of the Hessian is measured at the start, so a quadratic program takes one step. BFGS
then keeps it up. Once the steps are short it is measured again, along the active constraints,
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
from jaxcg._constraints.sqp import confirmation, criteria, escape, metric
from jaxcg._constraints.sqp import step as steps
from jaxcg._constraints.sqp.confirmation import Probes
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
# Of `maxfev`, so many are kept for the probes at the end, and the survey after them.
_RESERVE = confirmation.EVALUATIONS + escape.EVALUATIONS + 1
# The curvature is measured again unless sᵀBs has fallen to this share.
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


def iterate(flow: Flow, oracle: Oracle, context: Context, state: State) -> State:
    """Through each phase that is due. It makes at most one step."""
    lagrangian = oracle.lagrangian

    def measure(state: State) -> State:
        found = lagrangian and lagrangian(state.found.x, *_tangents_as_steps(state))
        return _measured(state, found)

    def try_a_point(state: State) -> State:
        return _judged(context, state, oracle.values(state.trial.x))

    def move(state: State) -> State:
        return _moved(context, state, oracle.jacobian(state.trial.x), lagrangian is not None)

    def confirm(state: State) -> State:
        assert lagrangian is not None
        probes, requests = _probes(context, state)
        return _confirmed(state, probes, *(lagrangian(*request) for request in requests))

    state = _planned(context, flow.once(Phase.MEASURE.matches, measure, state))
    state = flow.repeat(Phase.SEARCH.matches, try_a_point, state)
    state = flow.once(Phase.MOVE.matches, move, state)
    state = flow.once(Phase.RESTART.matches, functools.partial(_restarted, context), state)
    return state if lagrangian is None else flow.once(Phase.CONFIRM.matches, confirm, state)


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
    if found is None:
        return state._replace(newton=state.newton._replace(is_held=state.step.is_held))
    factor, is_convex, negative = metric.measured(state.factor, state.step.tangents, found.images)
    newton = state.newton._replace(
        is_convex=is_convex, negative_curvature=negative, is_held=state.step.is_held
    )
    return state._replace(factor=factor, newton=newton).counting(products=state.step.freedom)


@jax.jit
def _planned(context: Context, state: State) -> State:
    """With a step, and the phase that it calls for."""
    here, newton, eps = state.here, state.newton, context.eps
    step = steps.solve(here, state.factor, state.step.sides, eps)
    merit, search = Merit.of(here, step, state.merit.weights, eps), Search.first(here, step)
    planned = _aimed(context, state._replace(step=step, merit=merit, search=search))

    is_feasible = criteria.is_feasible(here, step, eps)
    is_stationary = criteria.is_stationary(here, step, newton.last_decrement, eps)
    verdict = first_true(
        (~newton.is_convex, Phase.NEAR), (step.freedom == 0, Phase.MINIMUM), otherwise=Phase.CONFIRM
    )
    is_small_change = context.limits.is_small_change(state.last_fun, here.fun)
    planned = _entering(
        context,
        planned,
        (is_feasible & (planned.stationarity(context) <= state.tolerance), Phase.NEAR),
        (is_stationary & newton.suits(step), verdict),
        (is_stationary, Phase.MEASURE),
        (is_feasible & is_small_change, Phase.SMALL_CHANGE),
        (criteria.is_useless(here, step, merit, eps), Phase.RESTART),
        otherwise=Phase.SEARCH,
    )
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
        (search.has_failed & criteria.is_near(here, step, context.eps), Phase.NEAR),
        (search.has_failed, Phase.RESTART),
        otherwise=Phase.SEARCH,
    )


@jax.jit(static_argnums=3)
def _moved(context: Context, state: State, jacobian: Array, has_hessian: bool) -> State:
    last, step, newton, length = state.here, state.step, state.newton, state.search.length
    here = Linearisation.of(context, state.trial, jacobian)
    is_near = (length == 1) & criteria.is_near(last, step, context.eps)
    is_slow = step.decrement > _CONTRACTION * newton.last_decrement
    measures = is_near & (is_slow | ~newton.suits(step))
    newton = _counted(newton._replace(last_decrement=step.decrement), measures)

    change = here.lagrangian_gradient(step.multipliers) - last.lagrangian_gradient(step.multipliers)
    p = length * (step.p + length * state.search.correction)
    updated = metric.updated(state.factor, p, matmul(change, state.factor))
    state = state._replace(
        found=state.trial,
        here=here,
        last_fun=last.fun,
        factor=jnp.where(is_near & has_hessian, state.factor, updated),
        newton=select(is_near, newton, Newton.not_begun(step)),
    ).counting(nit=1, products=min(jacobian.shape))
    cases = (_is_lost(context, state), Phase.LOST), (measures, Phase.MEASURE)
    return _entering(context, state, *cases, otherwise=Phase.PLAN)


@jax.jit
def _probes(context: Context, state: State) -> tuple[Probes, list[tuple[Any, ...]]]:
    """And what to ask of the oracle's `lagrangian` at each."""
    probes = Probes.of(state.here, state.step, state.factor, context.eps)
    rows = jnp.zeros_like(state.factor).at[0].set(probes.direction)
    each = (probes.near, jnp.int32(1)), (probes.far, jnp.int32(0))
    return probes, [(context.tree(x), state.multipliers, rows, count) for x, count in each]


@jax.jit
def _confirmed(state: State, probes: Probes, near: Lagrangian, far: Lagrangian) -> State:
    is_minimum = probes.confirm(state.here, state.step, state.factor, near, far)
    state = state.counting(evaluations=confirmation.EVALUATIONS, products=1)
    return state._replace(phase=first_true((is_minimum, Phase.MINIMUM), otherwise=Phase.NEAR))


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
    is_cut_off = counts.nit >= limits.maxiter
    if limits.maxfev is not None:
        is_cut_off |= counts.nfev + _RESERVE >= limits.maxfev
    phase = first_true(
        ((phase == int(Phase.MOVE)) | (phase >= int(Phase.CONFIRM)), phase),
        (is_cut_off, Phase.CUT_OFF),
        (state.newton.measurements > _MOST_MEASUREMENTS, Phase.NEAR),
        ((counts.nfev >= most) | (state.restarts > _MOST_RESTARTS), Phase.LOST),
        otherwise=phase,
    )
    return state._replace(phase=phase)
