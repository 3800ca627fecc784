"""The solver as an optax optimiser: one iteration for each `update`."""

import dataclasses
import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree
from jax import Array

from jaxcg._arrays import vectors
from jaxcg._arrays.layout import Layout, widen
from jaxcg._arrays.vectors import Vector, select
from jaxcg._checks import check_range
from jaxcg._loop.context import Loop
from jaxcg._loop.initial import blank_state
from jaxcg._loop.limits import MOST_ITERATIONS, Limits
from jaxcg._loop.loop import advance
from jaxcg._loop.state import State
from jaxcg._loop.status import Status
from jaxcg._methods import auto, factories
from jaxcg._methods.directions.conjugate import ConjugateGradient
from jaxcg._methods.directions.either import Either
from jaxcg._methods.directions.lbfgs import LBFGS
from jaxcg._methods.factories import Method
from jaxcg._objective.objective import TracedObjective
from jaxcg._objective.outputs import Evaluation
from jaxcg._objective.program import Operands, Program
from jaxcg._objective.tracing import Functions, trace
from jaxcg._optax import minibatch as _minibatch
from jaxcg._optax.fingerprint import UNKNOWN, fingerprint
from jaxcg._solve.own_rules import as_of_now

_USAGE = (
    "jaxcg.as_optax searches along a line, so it needs the loss. Call\n"
    "    value, grad = jax.value_and_grad(loss)(params)\n"
    "    updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)\n"
    "or, with flax.nnx,\n"
    "    optimizer.update(model, grad, value=value, grad=grad, value_fn=loss_of_state)\n"
    "Where `value_fn` cannot be passed, as in TrainState.apply_gradients, use jaxcg.scale_by_cg."
)


class OptaxState(NamedTuple):
    """The state of `as_optax`.

    Attributes:
        value: The loss at the new parameters, or inf if it will not be valid for the next step.
        grad: The gradient there. `optax.value_and_grad_from_state` reads these two.
        status: A `Status`: RUNNING, CONVERGED, or why no further step can be made.
        nit: Steps taken.
        nfev: Evaluations of `value_fn`.
        njev: Those that also made a gradient.
        nhev: Hessian-vector products.
    """

    value: Array
    grad: ArrayTree
    status: Array
    nit: Array
    nfev: Array
    njev: Array
    nhev: Array
    loss: Array  # its fingerprint
    pace: _minibatch.Pace
    solver: State  # less the vectors that the next step can do without


@dataclasses.dataclass(frozen=True)
class _Options:
    method: Method | None
    gtol: float | None
    batch_fraction: float
    preconditioner: str | None

    def choose(self, like: Vector, work: float = math.inf, memory: Any = None) -> Method:
        """`init` sees no loss, so "auto" sizes its memory as for a dear one."""
        if self.method is not None:
            return self.method
        fixed = auto.choose(like, work, getattr(memory, "fixed", memory))
        conjugate = factories.dai_liao()
        if self.preconditioner == "rms" or fixed == conjugate:
            return conjugate
        batches = factories.dai_liao(rescale=False)
        return Method(Either(fixed.direction, batches.direction), fixed.line_search)


def _takes_rms(method: Method) -> bool:
    takers = ConjugateGradient | LBFGS | Either
    return isinstance(method.direction, takers) and not method.preconditioner


def as_optax(
    method: str | Method = "auto",
    *,
    gtol: float | None = None,
    batch_fraction: float = 0.7,
    preconditioner: str | None = "auto",
) -> optax.GradientTransformationExtraArgs:
    """An optimiser that stands where `optax.lbfgs()` would. It needs no learning rate.

    Call `update(grad, state, params, value=value, grad=grad, value_fn=loss, **extra)`. Those
    of `extra` that `loss` accepts by name are passed on to it, and it may return (value, aux).
    When the loss or its data differ from the last call's, the step is a minibatch step.

    Args:
        method: As in `minimize`, but on minibatch steps "auto" is Dai–Liao at any size.
        gtol: The status is CONVERGED while max|g| is at most this, and steps go on until rounding
            stops them. By default it is CONVERGED at a confirmed minimum, as in `minimize`.
            Either way, updates are zero from then on.
        batch_fraction: The part of the step found on a minibatch that is taken, in (0, 1].
        preconditioner: "rms" divides by the running root mean square of each gradient entry.
            "auto" does so on minibatch steps only, for a CG or L-BFGS method that has no
            preconditioner of its own. None never does.

    Example:
        >>> import jax, jax.numpy as jnp, jaxcg, optax
        >>> loss = lambda w: jnp.sum((w - 3) ** 2)
        >>> opt, w = jaxcg.as_optax(), jnp.zeros(2)
        >>> value, grad = jax.value_and_grad(loss)(w)
        >>> updates, state = opt.update(grad, opt.init(w), w, value=value, grad=grad, value_fn=loss)
        >>> print(optax.apply_updates(w, updates).round(2))
        [3. 3.]
    """
    chosen = factories.look_up(method)
    own = None if chosen is None else chosen.preconditioner
    if preconditioner not in (None, "rms", "auto"):
        raise ValueError(
            f'`preconditioner` is {preconditioner!r}; pass "auto", "rms" or None. A function '
            "of your own goes to the method, as in jaxcg.dai_liao(preconditioner=...)."
        )
    if preconditioner == "rms" and chosen is not None and not _takes_rms(chosen):
        raise ValueError('This `method` cannot take `preconditioner="rms"`; use "dai-liao".')
    options = _Options(
        chosen and dataclasses.replace(chosen, preconditioner=None),
        None if gtol is None else check_range("gtol", gtol, 0, float("inf")),
        check_range("batch_fraction", batch_fraction, 0, 1, "(]"),
        None if own else preconditioner,
    )

    def init(params: Any) -> OptaxState:
        params = _trainable(params)
        if not jax.tree.leaves(params):
            raise ValueError("`params` holds no floating-point array; pass the model's weights.")
        x = Layout.of(params).pack(params)
        picked, dtype = options.choose(x), vectors.scalar_dtype(x)
        shapes = Evaluation(jnp.zeros((), dtype), None, None)
        solver = _stored(blank_state(picked.direction, picked.line_search, x, shapes))
        counts = solver.nit, solver.nfev, solver.njev, solver.nhev
        grad = jax.tree.map(jnp.zeros_like, params)
        pace = _minibatch.init(
            solver.direction, bool(options.preconditioner) and _takes_rms(picked)
        )
        value = jnp.full((), jnp.inf, dtype)
        state = OptaxState(value, grad, solver.status, *counts, jnp.asarray(UNKNOWN), pace, solver)
        # Distinct buffers, so that a training step may donate them.
        return jax.tree.map(jnp.copy, state)

    def update(
        updates: Any,
        state: OptaxState,
        params: Any = None,
        *,
        value: Any = None,
        grad: Any = None,
        value_fn: Callable[..., Any] | None = None,
        **extra: Any,
    ) -> tuple[Any, OptaxState]:
        if value_fn is None or params is None or value is None:
            name = "value_fn" if value_fn is None else "params" if params is None else "value"
            raise TypeError(f"`{name}` is missing. {_USAGE}")
        grad = updates if grad is None else grad
        # A leaf with no gradient, such as a dropout rate, is no parameter.
        x = _trainable(_merge(lambda g, p: None if g is None else p, grad, params))
        if len(jax.tree.leaves(x)) != len(jax.tree.leaves(state.grad)):
            raise ValueError(
                "`grad` and the `params` given to `init` have different leaves. Initialise with "
                "just those that get a gradient, such as eqx.filter(model, eqx.is_inexact_array)."
            )
        fixed = _merge(lambda moving, leaf: leaf if moving is None else None, x, params)
        args = value_fn, fixed, _accepted(value_fn, extra)
        program, operands = trace(Functions(_loss, None, False, own), x, args)
        given = _without_aux(value), _trainable(grad)
        step = program.jit(_step, dataclasses.replace(options, method=as_of_now(options.method)))
        change, state = step(operands, fingerprint(program, operands), state, x, *given)
        # Integer leaves get zeros, since optax.apply_updates cannot add None to them.
        zeros = _merge(lambda g, p: None if g is None or _is_trainable(p) else 0 * p, grad, params)
        return _fill(change, zeros), state

    return optax.GradientTransformationExtraArgs(init, update)


def _is_trainable(leaf: Any) -> bool:
    floating = hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.inexact)
    return floating or isinstance(leaf, float)


def _trainable(params: Any) -> ArrayTree:
    """The floating leaves. Others, such as an Equinox module's functions, become None."""

    def keep(leaf: Any) -> Array | None:
        return jnp.asarray(leaf, jnp.result_type(leaf)) if _is_trainable(leaf) else None

    return jax.tree.map(keep, params)


def _loss(x: ArrayTree, value_fn: Callable[..., Any], fixed: Any, extra: dict[str, Any]) -> Any:
    return _without_aux(value_fn(_fill(x, fixed), **extra))


def _merge(function: Callable[[Any, Any], Any], holed: Any, other: Any) -> Any:
    """`jax.tree.map` that also visits the places where the first tree has None."""
    return jax.tree.map(function, holed, other, is_leaf=lambda leaf: leaf is None)


def _fill(holed: Any, other: Any) -> Any:
    return _merge(lambda leaf, filler: filler if leaf is None else leaf, holed, other)


def _without_aux(output: Any) -> Any:
    return output[0] if isinstance(output, tuple | list) else output


def _accepted(function: Callable[..., Any], extra: dict[str, Any]) -> dict[str, Any]:
    """In a chain every member is handed all extra arguments, whoever they are meant for."""
    parameters = inspect.signature(function).parameters if extra else {}
    if any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        return extra
    return {name: value for name, value in extra.items() if name in parameters}


def _stored(state: State) -> State:
    return state._replace(gradient=(), origin=(), best=None)


def _step(
    program: Program,
    options: _Options,
    operands: Operands,
    loss: Array,
    state: OptaxState,
    params: ArrayTree,
    value: Array,
    ascent: ArrayTree,
) -> tuple[ArrayTree, OptaxState]:
    layout, last = program.layout, state.solver
    x, method = layout.pack(params), options.choose(last.direction, program.work, last.memory)
    value = jnp.asarray(value).astype(last.fun.dtype).reshape(())
    # As in optax, the gradient of a complex problem arrives conjugated.
    gradient = tuple(map(widen, layout.pack(ascent)))
    known = vectors.scale(last.cursor.scale, layout.pack_gradient(state.grad))
    last = last._replace(gradient=known, origin=x)

    first = last.nfev == 0
    new_loss = jnp.where(state.loss == UNKNOWN, state.pace.batching, loss != state.loss)
    elsewhere = new_loss | _moved(x, last)
    # A value that was read from the state belongs to the old loss or the old point.
    stale = elsewhere & (value == state.value)
    # Going to or from minibatches changes the metric and the length of steps.
    switching = new_loss != state.pace.batching
    afresh = first | stale | switching | (elsewhere & ~_minibatch.can_resume(last, value, gradient))

    pace = _minibatch.observe(state.pace, gradient)
    scaled = pace.squares is None or options.preconditioner == "rms" or new_loss
    objective = TracedObjective(program, operands, _minibatch.preconditioner(pace, scaled))
    loop = Loop(
        objective,
        method.direction,
        method.line_search,
        # With a tolerance, training still goes on for as long as it makes progress.
        Limits(None if options.gtol is None else 0.0, 0.0, MOST_ITERATIONS),
        same_loss=False,
        preconditioned=scaled,
        minibatch=new_loss,
        scaled=method.rescale and program.preconditioner is None,
    )
    shapes = Evaluation(last.fun, None, None)
    blank = blank_state(method.direction, method.line_search, x, shapes)._replace(
        memory=last.memory, best=None, nit=last.nit, nfev=last.nfev, njev=last.njev, nhev=last.nhev
    )
    resumed = select(elsewhere, _minibatch.resume(last, x, value, gradient), last._replace(x=x))
    end = advance(loop, select(afresh, blank, resumed), jnp.int32(1))

    full = vectors.subtract(tuple(map(widen, end.x)), tuple(map(widen, x)))
    fraction, pace = _minibatch.restrain(pace, full, new_loss, options.batch_fraction)
    usable = (end.nit > last.nit) & (end.status != int(Status.NOT_FINITE))
    updates = select(usable, vectors.scale(fraction, full), vectors.zeros_like(full))

    gtol = -1 if options.gtol is None else options.gtol
    small = (end.gradient_norm <= gtol) & ~new_loss & (end.status != int(Status.NOT_FINITE))
    valid = ~new_loss & (end.status == int(Status.RUNNING))
    grad = layout.unpack_gradient(vectors.scale(end.cursor.unscale, end.gradient))
    state = OptaxState(
        jnp.where(valid, end.fun, jnp.inf),
        grad,
        jnp.where(small, int(Status.CONVERGED), end.status),
        end.nit,
        end.nfev,
        end.njev,
        end.nhev,
        loss,
        pace,
        _stored(end),
    )
    return layout.unpack(updates), state


def _moved(x: Vector, last: State) -> Array:
    """Whether the parameters are not where the last step left them, beyond rounding."""
    moved = jnp.array(False)
    steps = vectors.scale(last.cursor.step, last.direction)
    for now, then, step in zip(x, last.x, steps, strict=True):
        rounding = 4 * float(jnp.finfo(now.dtype).eps) * (jnp.abs(widen(then)) + jnp.abs(step))
        moved |= ~jnp.all(jnp.abs(widen(now) - widen(then)) <= rounding)
    return moved
