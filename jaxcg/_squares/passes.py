"""A pass takes the solve from one Jacobian to the next. It evaluates nothing; a driver does:

    state, departure = arrive(context, state, residuals, jacobian)      at state.x
    search = trials.begin(state, departure)
    while not search.is_done:
        trial = trials.propose(context, state, departure, search)
        search = trials.judge(context, state, departure, search, trial, residuals)      at trial.x
    state = leave(context, state, departure, search)

Steps make a descent. One that ends at a root ends the solve; after any other the point is checked.
A square system first descends with its equations balanced, so that their units cannot matter. Only
if that finds no root is the user's own sum of squares minimised.
"""

import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import vectors
from jaxcg._arrays.control import first_true
from jaxcg._arrays.patternless import patternless
from jaxcg._arrays.vectors import select
from jaxcg._confirm.rounding import ALLOWED
from jaxcg._loop.counts import Counts
from jaxcg._loop.status import Status
from jaxcg._squares import checks, losses, roots
from jaxcg._squares.context import Context
from jaxcg._squares.descent import Descent
from jaxcg._squares.jacobians import Jacobian, flushed
from jaxcg._squares.past import Best, Past, start_sizes
from jaxcg._squares.point import Point
from jaxcg._squares.state import Check, Move, State
from jaxcg._squares.steps import Model
from jaxcg._squares.trials import Departure, Search

# The balance changes from point to point, so nothing but this keeps such a descent from circling.
# It also leaves the user's own sum nearly half of `maxiter`, if that is more than a few passes.
_MOST_BALANCED_PASSES, _FEW_PASSES = 200, 10


def first_state(context: Context) -> State:
    is_empty = False if context.box is None else context.box.is_empty
    x = jnp.where(is_empty, vectors.ravel(context.x0), context.start)
    zero, count = jnp.zeros((), x.dtype), jnp.int32(0)
    return State(
        x=x,
        last_move=jnp.int32(Move.STEP),
        best=Best(x=x, norm=zero, gradient=jnp.zeros_like(x)),
        past=Past.none(x),
        descent=Descent.fresh(x, 0),
        check=Check.none(x),
        is_balanced=jnp.array(context.is_square),
        balanced_passes=count,
        status=first_true((is_empty, Status.INVALID_BOUNDS), otherwise=Status.RUNNING),
        is_root=jnp.array(False),
        noise=zero,
        counts=Counts(nit=count, nfev=count, njev=count, nhev=count),
    )


def arrive(
    context: Context, state: State, residuals: Array, jacobian: Jacobian
) -> tuple[State, Departure]:
    """Judge the point `state.x`, and choose how to leave it."""
    is_first = state.counts.njev == 0
    is_start = is_first | Move.RESTART.matches(state.last_move)
    state, point, is_fill = _seen(context, state, flushed(residuals), jacobian, is_start)
    has_fill = False if is_fill is None else jnp.any(is_fill)
    snaps = _has_just_vanished(state, point, context.eps)

    # A second descent is no progress until it gets lower than the first, and then is the first.
    has_gained = state.check.is_under_way & point.is_usable
    has_gained &= checks.has_gained(point, state.best, has_fill)
    is_cut_off = has_gained & (state.counts.nit >= context.maxiter)
    state = select(has_gained, _without_check(state), state)
    is_iterate = ~(is_start | state.check.is_under_way | _has_stayed(state) | is_cut_off)

    weighed, row_weights = _weighed(context, state, point)
    is_all_rounding = ALLOWED * weighed.rounding_in_r >= 1
    kinds = roots.Residuals.at(point, start_sizes(context.start), is_all_rounding, context.eps)
    kinds = kinds._replace(could_be_root=kinds.could_be_root & jnp.logical_not(has_fill))
    is_best = point.is_usable & (is_start | (is_iterate & _may_be_best(state, point, kinds)))
    state = _with_point(state, point, is_iterate, is_best=is_first | is_best)
    check, has_returned = checks.with_point(state.check, point, state.best, context.eps)
    has_ended = point.is_usable & (state.descent.has_ended | has_returned | (point.norm == 0))
    state = state._replace(check=check)

    is_at_floor = kinds.could_be_root & is_all_rounding
    move = _move(context, state, point, kinds, has_ended, snaps)
    status = first_true(
        (is_start & ~point.is_usable & ~Move.RESTART.matches(move), Status.NOT_FINITE),
        (is_cut_off, Status.MAX_ITERATIONS),
        (has_ended & _is_unfinished(state, point) & ~state.is_balanced, Status.PRECISION_LIMIT),
        otherwise=_status(context, state, point, kinds, move, is_at_floor),
    )
    noise = jnp.where(has_ended & ~has_returned, checks.noise(point, state.best), 0)
    state = state._replace(status=status, is_root=Move.TEST_ROOT.matches(move), noise=noise)

    descent = select(is_start, Descent.fresh(point.x, jacobian.first_damping), state.descent)
    descent, scales = descent.with_scales(weighed, context.eps)
    departure = Departure(
        model=Model.at(weighed, scales, context.blocked(point.x, -weighed.gradient), is_at_floor),
        move=move,
        row_weights=row_weights,
        is_fill=is_fill,
        kinds=kinds,
        is_iterate=is_iterate,
        is_best=is_first | is_best,
    )
    return state._replace(descent=descent), departure


def _seen(
    context: Context, state: State, r: Array, jacobian: Jacobian, is_start: Array
) -> tuple[State, Point, Array | None]:
    """The state with what the point shows of sizes; the point; and the mask of its fill values."""
    is_fill = None
    if context.is_robust:
        extent = jnp.maximum(jnp.abs(state.x), start_sizes(context.start))
        r, jacobian, is_fill = losses.without_fill_values(r, jacobian, extent, context.eps)
    point = Point.at(state.x, state.past.sizes, r, jacobian, context.eps)
    past = state.past.with_point(point, context.start, state.best, is_start)
    past = select(point.is_usable, past, state.past)
    return state._replace(past=past), point._replace(sizes=past.sizes), is_fill


def _without_check(state: State) -> State:
    return state._replace(check=Check.none(state.x), balanced_passes=jnp.int32(0))


def _has_stayed(state: State) -> Array:
    """Whether this point has been seen before."""
    return Move.TEST_ROOT.matches(state.last_move) | Move.REWEIGH.matches(state.last_move)


def _is_unfinished(state: State, point: Point) -> Array:
    return state.descent.is_unfinished & (point.norm > 0)


def _has_just_vanished(state: State, point: Point, eps: float) -> Array:
    """‖r‖ has fallen below eps² of its first value."""
    least = eps**2 * state.past.first_norm
    return ~state.check.is_under_way & (point.norm <= least) & (state.best.norm > least)


def _weighed(context: Context, state: State, point: Point) -> tuple[Point, Array | None]:
    """The point as this descent sees it, and the weights of its equations."""
    if not context.is_square:
        return point, None
    # The sizes of unknowns that start at zero depend on the units of the equations. These do not.
    sizes = jnp.where(state.is_balanced, start_sizes(context.start), point.sizes)
    weights = jnp.where(state.is_balanced, roots.balance(point, sizes), 1)
    r, jacobian = weights * point.residuals, point.jacobian.with_rows(weights)
    return Point.at(point.x, sizes, r, jacobian, context.eps), weights


def _may_be_best(state: State, point: Point, kinds: roots.Residuals) -> Array:
    """A balanced step can raise the user's sum, and a root need not be its lowest value."""
    return ~state.is_balanced | (point.norm < state.best.norm) | kinds.could_be_root


def _with_point(state: State, point: Point, is_iterate: Array, is_best: Array) -> State:
    counts, here = state.counts, Best(x=point.x, norm=point.norm, gradient=point.gradient)
    nit = counts.nit + is_iterate.astype(jnp.int32)
    return state._replace(
        best=select(is_best, here, state.best),
        balanced_passes=state.balanced_passes + state.is_balanced.astype(jnp.int32),
        counts=counts._replace(nit=nit, nfev=counts.nfev + 1, njev=counts.njev + 1),
    )


def _move(
    context: Context,
    state: State,
    point: Point,
    kinds: roots.Residuals,
    has_ended: Array,
    snaps: Array,
) -> Array:
    is_checking, is_usable = state.check.is_under_way, point.is_usable
    restarts = (state.counts.njev == 1) & ~is_usable & jnp.isfinite(point.norm)
    may_test = ~(
        is_checking | Move.TEST_ROOT.matches(state.last_move) | _is_unfinished(state, point)
    )
    most_passes = jnp.minimum(_MOST_BALANCED_PASSES, context.maxiter // 2 + _FEW_PASSES)
    stops_balancing = has_ended | ~is_usable | (state.balanced_passes >= most_passes)
    balances_again = context.is_square & has_ended & ~is_checking & (state.balanced_passes == 0)
    return first_true(
        (restarts, Move.RESTART),
        (has_ended & kinds.could_be_root & may_test, Move.TEST_ROOT),
        (jnp.where(state.is_balanced, stops_balancing, balances_again), Move.REWEIGH),
        (has_ended & ~is_checking, Move.NUDGE),
        (has_ended, Move.LOOK),
        (snaps, Move.SNAP),
        otherwise=Move.STEP,
    )


def _status(
    context: Context,
    state: State,
    point: Point,
    kinds: roots.Residuals,
    move: Array,
    is_at_floor: Array,
) -> Array:
    """At a usable start or beyond it, if no step was left unfinished."""
    is_checking = state.check.is_under_way
    return first_true(
        (Move.RESTART.matches(move), Status.RUNNING),
        (Move.TEST_ROOT.matches(move) & kinds.needs_probes, Status.RUNNING),
        (Move.TEST_ROOT.matches(move), Status.CONVERGED),
        # No check could tell a sum that is all rounding from a lower one.
        (Move.NUDGE.matches(move) & is_at_floor, Status.CONVERGED),
        (Move.NUDGE.matches(move) & kinds.is_biased, Status.PRECISION_LIMIT),
        (Move.NUDGE.matches(move) | Move.LOOK.matches(move), checks.verdict(state, point)),
        (is_checking & ~point.is_usable, Status.PRECISION_LIMIT),
        (~is_checking & (state.counts.nit >= context.maxiter), Status.MAX_ITERATIONS),
        otherwise=Status.RUNNING,
    )


def leave(context: Context, state: State, departure: Departure, search: Search) -> State:
    """The state once the trials are over, with the point at which the next Jacobian is wanted."""
    point, move, counts = departure.model.point, departure.move, state.counts
    after = jumped = _after_jump(state, point, search)
    for kind, moved in {
        Move.STEP: _after_step(state, departure, search),
        Move.NUDGE: (checking := _checking(context, jumped, departure, search)),
        Move.LOOK: checking,
        Move.TEST_ROOT: _after_root_test(state, search),
        Move.REWEIGH: _reweighed(state, point),
        Move.RESTART: _restarted(context, state, point),
    }.items():
        after = select(kind.matches(move), moved, after)
    counts = counts._replace(nfev=counts.nfev + search.trials, nhev=counts.nhev + search.products)
    after = after._replace(last_move=move, counts=counts)
    return select(state.status == int(Status.RUNNING), after, state)


def _after_step(state: State, departure: Departure, search: Search) -> State:
    point, steps = departure.model.point, search.steps
    x = jnp.where(search.is_taken, search.x, point.x)
    descent = state.descent.after(
        point, steps, x - point.x, search.trials, departure.model.is_at_floor
    )
    # A change of balance would pass for curvature.
    descent = descent._replace(last_step=jnp.where(state.is_balanced, 0, descent.last_step))
    has_met_wall = descent.has_ended & steps.has_met_wall & ~state.is_balanced
    check = state.check._replace(has_met_wall=state.check.has_met_wall | has_met_wall)
    onward = state._replace(x=x, descent=descent, check=check)
    back = state._replace(x=state.best.x, descent=state.descent.shortened())
    return select(point.is_usable, onward, back)


def _after_jump(state: State, point: Point, search: Search) -> State:
    x = jnp.where(search.is_taken, search.x, point.x)
    return state._replace(x=x, descent=Descent.fresh(x, 0))


def _checking(context: Context, state: State, departure: Departure, search: Search) -> State:
    state = state._replace(check=state.check._replace(move=departure.move, passes=jnp.int32(0)))
    status = checks.verdict_without_a_jump(state, departure.model.point, context.eps)
    return state._replace(status=jnp.where(search.is_taken, state.status, status))


def _after_root_test(state: State, search: Search) -> State:
    test = search.root_test
    status = first_true(
        (test.has_underflowed, Status.RUNNING_OFF),
        (test.crosses, Status.CONVERGED),
        otherwise=Status.RUNNING,
    )
    return state._replace(status=status)


def _reweighed(state: State, point: Point) -> State:
    descent = Descent.fresh(point.x, point.jacobian.first_damping)
    return state._replace(x=state.best.x, descent=descent, is_balanced=~state.is_balanced)


def _restarted(context: Context, state: State, point: Point) -> State:
    """A smooth model can have NaN in J at single points, as √(x² + y²)² has at zero."""
    move = context.eps**0.5 * point.extent * patternless((point.x,), jnp.int32(0))[0]
    move = context.with_room(point.x, move)
    return state._replace(x=context.inside(point.x + move))
