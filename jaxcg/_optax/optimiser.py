"""The solver as an optax optimiser: one iteration for each `update`."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from jaxcg._arrays import control, vectors
from jaxcg._arrays.layout import Layout
from jaxcg._checks import check_traced, refuse_unknown
from jaxcg._loop.initial import blank_state
from jaxcg._methods import factories
from jaxcg._methods.directions.conjugate import ConjugateGradient
from jaxcg._methods.directions.either import Either
from jaxcg._methods.directions.lbfgs import LBFGS
from jaxcg._methods.factories import Method
from jaxcg._objective.outputs import Evaluation
from jaxcg._optax import chains, losses
from jaxcg._optax import minibatch as _minibatch
from jaxcg._optax.fingerprint import UNKNOWN, fingerprint
from jaxcg._optax.step import OptaxState, Options, Terms, stored, take_step
from jaxcg._solve.bounds import check_unambiguous, sides_of
from jaxcg._solve.own_rules import as_of_now

_USAGE = (
    "jaxcg.as_optax searches along a line, so it needs the loss. Call\n"
    "    value, grad = jax.value_and_grad(loss)(params)\n"
    "    updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)\n"
    "or, with flax.nnx,\n"
    "    optimizer.update(model, grad, value=value, grad=grad, value_fn=loss_of_state)\n"
    "Where `value_fn` cannot be passed, as in TrainState.apply_gradients, use "
    "jaxcg.minibatch(learning_rate=...)."
)


def _takes_rms(method: Method) -> bool:
    takers = ConjugateGradient | LBFGS | Either
    return isinstance(method.direction, takers) and not method.preconditioner


def as_optax(
    method: str | Method = "auto",
    *,
    bounds: Any = None,
    gtol: float | None = None,
    batch_fraction: float = 0.7,
    preconditioner: str | None = "auto",
    constraints: None = None,
    l1: None = None,
) -> optax.GradientTransformationExtraArgs:
    """An optimiser that stands where `optax.lbfgs()` would. It needs no learning rate.

    Call `update(grad, state, params, value=value, grad=grad, value_fn=loss, **extra)`. `extra`
    is passed on to `loss`, which may return (value, aux). In a chain, it leaves alone what earlier
    members set to zero, as `optax.freeze` does; their other changes to the updates have no effect.
    When the loss or its data differ from the last call's, the step is a minibatch step, though
    `jaxcg.minibatch` takes better ones.

    Args:
        method: As in `minimize`, but on minibatch steps "auto" is Dai–Liao at any size.
        bounds: As in `minimize`. The updates keep the parameters within them.
        gtol: The status is CONVERGED while max|g| is at most this, and steps go on until rounding
            stops them. By default it is CONVERGED at a confirmed minimum, as in `minimize`.
            Either way, updates are zero from then on.
        batch_fraction: The part of the step found on a minibatch that is taken, in (0, 1].
        preconditioner: "rms" divides by the running root mean square of each gradient entry.
            "auto" does so on minibatch steps only, for a CG or L-BFGS method that has no
            preconditioner of its own. None never does.
        constraints: Not taken, and nor is `l1`. The error says who takes them.

    Example:
        >>> import jax, jax.numpy as jnp, jaxcg, optax
        >>> loss = lambda w: jnp.sum((w - 3) ** 2)
        >>> opt, w = jaxcg.as_optax(), jnp.zeros(2)
        >>> value, grad = jax.value_and_grad(loss)(w)
        >>> updates, state = opt.update(grad, opt.init(w), w, value=value, grad=grad, value_fn=loss)
        >>> print(optax.apply_updates(w, updates).round(2))
        [3. 3.]
    """
    # They are named, since `optax.inject_hyperparams` would pass a catch-all on as a keyword.
    given = {"constraints": constraints, "l1": l1}
    refuse_unknown((name for name in given if given[name] is not None), "as_optax")
    chosen = factories.look_up(method)
    own = None if chosen is None else chosen.preconditioner
    if preconditioner not in (None, "rms", "auto"):
        raise ValueError(
            f'`preconditioner` is {preconditioner!r}; pass "auto", "rms" or None. A function, '
            'or "kronecker", goes to the method, as in jaxcg.dai_liao(preconditioner=...).'
        )
    if preconditioner == "rms" and chosen is not None and not _takes_rms(chosen):
        raise ValueError('This `method` cannot take `preconditioner="rms"`; use "dai-liao".')
    options = Options(
        chosen and dataclasses.replace(chosen, preconditioner=None), None if own else preconditioner
    )
    gtol = None if gtol is None else check_traced("gtol", gtol, 0, math.inf)
    batch_fraction = check_traced("batch_fraction", batch_fraction, 0, 1, "(]")

    def init(params: Any) -> OptaxState:
        if chains.is_placeholder(params):
            return OptaxState(*[0] * len(OptaxState._fields))._replace(grad=params)  # type: ignore[arg-type]
        check_unambiguous(bounds, params)
        params = losses.trainable(params)
        if not jax.tree.leaves(params):
            raise ValueError("`params` holds no floating-point array; pass the model's weights.")
        x = Layout.of(params).pack(params)
        picked, dtype = options.choose(Layout.of(params), x), vectors.scalar_dtype(x)
        shapes = Evaluation(jnp.zeros((), dtype), None, None)
        solver = stored(blank_state(picked.direction, picked.line_search, x, shapes))
        counts = solver.nit, solver.nfev, solver.njev, solver.nhev
        grad = jax.tree.map(jnp.zeros_like, params)
        pace = _minibatch.init(
            solver.direction, bool(options.preconditioner) and _takes_rms(picked)
        )
        value = jnp.full((), jnp.inf, dtype)
        loss = jnp.asarray(UNKNOWN)
        state = OptaxState(value, grad, solver.status, *counts, loss, pace, solver, solver.nit)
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
        chains.check_whole(params, grad)
        untouched, grad = chains.are_same(updates, grad), updates if grad is None else grad
        x = losses.moving(params, grad)
        if len(jax.tree.leaves(x)) != len(jax.tree.leaves(state.grad)):
            raise ValueError(
                "`grad` and the `params` given to `init` have different leaves. Initialise with "
                "just those that get a gradient, such as eqx.filter(model, eqx.is_inexact_array)."
            )
        program, operands = losses.traced(value_fn, x, params, extra, own)
        ascent, sides = losses.trainable(grad), sides_of(bounds, x)
        if not untouched:
            incoming = losses.merge(lambda moving, u: None if moving is None else u, x, updates)
            sides = chains.with_frozen(sides, x, incoming, ascent)
        terms, given = Terms(gtol, batch_fraction, sides), (losses.without_aux(value), ascent)
        step = program.jit(
            _unchecked_step, dataclasses.replace(options, method=as_of_now(options.method))
        )
        change, state = step(operands, terms, fingerprint(program, operands), state, x, *given)
        return losses.completed(change, params, grad), state

    return optax.GradientTransformationExtraArgs(init, update)


def _unchecked_step(*inputs: Any) -> Any:
    return control.unchecked(lambda: take_step(*inputs))
