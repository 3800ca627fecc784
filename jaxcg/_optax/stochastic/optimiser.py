"""`minibatch`: a direction, weight decay, a length and its decay, in one chain."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from jaxcg._checks import check_count, check_traced
from jaxcg._optax import chains, losses
from jaxcg._optax.stochastic.direction import scale_by_kronecker, squared_norm
from jaxcg._optax.stochastic.length import scale_by_curvature

_USAGE = (
    "With no `learning_rate`, jaxcg.minibatch measures its steps on the loss. Call\n"
    "    value, grad = jax.value_and_grad(loss)(params, batch=batch)\n"
    "    opt.update(grad, state, params, value=value, value_fn=loss, batch=batch)\n"
    "Where that cannot be done, as in TrainState.apply_gradients, pass a `learning_rate`."
)


def minibatch(
    steps: int | None = None,
    *,
    learning_rate: optax.ScalarOrSchedule | None = None,
    weight_decay: float = 0.0,
    mask: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """An optax optimiser for minibatches, which needs no learning rate.

    Call `update(grad, state, params, value=value, value_fn=loss, **extra)`, where `loss` is that
    of this batch. It gets `extra`, and may return (value, aux). A batch whose value or gradient
    is not finite is skipped.

    Args:
        steps: How many updates the run will take. They shrink linearly, and are zero after so
            many. With None they do not, and a schedule can follow in a chain.
        learning_rate: A number or a schedule, in place of the measured length. `update` then
            needs no loss, and the optimiser stands wherever `optax.adamw` does.
        weight_decay: As in `optax.adamw`: multiplied by the rate, be it given or measured.
        mask: Which leaves decay, as in `optax.adamw`.

    Example:
        >>> import jax, jax.numpy as jnp, jaxcg, optax
        >>> loss = lambda w: jnp.sum((w - 3) ** 2)
        >>> opt, w = jaxcg.minibatch(150), jnp.zeros(2)
        >>> state = opt.init(w)
        >>> for _ in range(150):
        ...     value, grad = jax.value_and_grad(loss)(w)
        ...     updates, state = opt.update(grad, state, w, value=value, value_fn=loss)
        ...     w = optax.apply_updates(w, updates)
        >>> print(w.round(1))
        [3. 3.]
    """
    return assembled(scale_by_kronecker(), steps, learning_rate, weight_decay, mask)


def assembled(
    direction: optax.GradientTransformation,
    steps: Any,
    learning_rate: Any = None,
    weight_decay: Any = 0.0,
    mask: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """`minibatch`, around any direction."""
    if isinstance(steps, float) and 0 < steps < 1:
        raise ValueError(f"`steps` is {steps}. For a rate, pass learning_rate={steps}.")
    if not (steps is None or isinstance(steps, jax.core.Tracer)):
        steps = check_count("steps", steps, 1)
    if not (learning_rate is None or callable(learning_rate)):
        _check_rate("learning_rate", learning_rate)
    _check_rate("weight_decay", weight_decay)
    measures = learning_rate is None
    decays = not isinstance(weight_decay, int | float) or weight_decay > 0
    chain = optax.chain(
        direction,
        optax.add_decayed_weights(weight_decay, mask) if decays else optax.identity(),
        scale_by_curvature() if measures else optax.scale_by_learning_rate(learning_rate),
        optax.scale_by_schedule(lambda count: 1 if steps is None else _left(count, steps)),
    )

    def init(params: Any) -> Any:
        return chain.init(params if chains.is_placeholder(params) else losses.trainable(params))

    def update(
        updates: Any,
        state: Any,
        params: Any = None,
        *,
        value: Any = None,
        grad: Any = None,
        value_fn: Callable[..., Any] | None = None,
        **extra: Any,
    ) -> tuple[Any, Any]:
        needed = {"params": params, "value_fn": value_fn, "value": value} if measures else {}
        for name in (name for name, given in needed.items() if given is None):
            raise TypeError(f"`{name}` is missing. {_USAGE}")
        if decays and params is None:
            raise TypeError(
                "`params` is missing, and `weight_decay` needs it. Pass it to `update`."
            )
        like = updates if params is None else params
        x, ascent = losses.moving(like, updates), losses.trainable(updates)
        sizes = (squared_norm(leaf).astype(jnp.float32) for leaf in jax.tree.leaves(ascent))
        usable, told = jnp.isfinite(sum(sizes)), {}
        if value is not None:
            usable &= jnp.isfinite(value := losses.without_aux(value))
        if measures and value_fn is not None:
            chains.check_whole(params, () if grad is None else grad)
            loss = losses.traced(value_fn, x, params, extra)
            told = {"value": value, "loss": loss, "work": loss[0].work}
        change, state = chain.update(ascent, state, x, usable=usable, **told)
        change = jax.tree.map(lambda d, p: jnp.where(usable, d, 0).astype(p.dtype), change, x)
        return losses.completed(change, like, updates), state

    return optax.GradientTransformationExtraArgs(init, update)


def _check_rate(name: str, value: Any) -> None:
    check_traced(name, value, 0, math.inf, "[)")


def _left(count: jax.Array, steps: Any) -> jax.Array:
    return jnp.maximum(1 - count.astype(jnp.float32) / jnp.float32(steps), 0)
