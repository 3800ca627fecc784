"""See what the custom derivative rules in a trace do, by differentiating it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree

from jaxcg._objective.program import Operands, Stage
from jaxcg._objective.signature import Signature, signature

# A rule may call a function that has a rule of its own, which only the next order shows.
# The last is only for derivatives of the solve.
_HIGHEST_ORDER = 3


class CapturedTracer(Exception):
    """A rule defined inside `fun` captured a traced value, so it runs only while `fun` does."""


def rule_signatures(stage: Stage, operands: Operands, x: ArrayTree) -> tuple[Signature, ...]:
    """The signatures of the stage's derivatives; none if it has only JAX's own."""
    seen = signature(stage.jaxpr).custom_calls
    if not seen:
        return ()
    # Only a traced operand can be differentiated later. It, or the aux, may also refuse to be.
    traced = [i for i in stage.positions if isinstance(operands[i], jax.core.Tracer)]
    for moving, outputs in [(traced, None), ([], 1)]:
        found: list[Signature] = []
        function = functools.partial(_flat_call, stage, outputs)
        floating = [i for i in moving if _is_floating(operands[i])]
        for _ in range(_HIGHEST_ORDER if traced else _HIGHEST_ORDER - 1):
            function = functools.partial(_pulled_back, function, floating)
            try:
                closed = jax.make_jaxpr(function)(*jax.tree.map(shape_of, (operands, x)))
            except jax.errors.UnexpectedTracerError as error:
                raise CapturedTracer from error
            except (NotImplementedError, TypeError, ValueError):
                break  # whoever needs this derivative will explain
            if any(isinstance(constant, jax.core.Tracer) for constant in closed.consts):
                raise CapturedTracer
            found.append(signature(closed))
            if found[-1].custom_calls <= seen:
                break
            seen |= found[-1].custom_calls
        if found:
            break
    return tuple(found)


def shape_of(leaf: Any) -> Any:
    """What tracing needs of an array. Handed a large NumPy array, it might copy it."""
    if not isinstance(leaf, np.ndarray) or not leaf.shape:
        return leaf
    return jax.ShapeDtypeStruct(leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype))


def _is_floating(leaf: Any) -> bool:
    return jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact)


def _flat_call(stage: Stage, outputs: int | None, operands: Operands, x: ArrayTree) -> Any:
    return [leaf for leaf in jax.tree.leaves(stage(operands, x))[:outputs] if _is_floating(leaf)]


def _pulled_back(
    function: Callable[..., Any], moving: list[int], operands: Operands, x: ArrayTree
) -> Any:
    def of_moving(moved: dict[int, Any], x: ArrayTree) -> Any:
        return function(tuple(moved.get(i, fixed) for i, fixed in enumerate(operands)), x)

    outputs, pullback = jax.vjp(of_moving, {i: operands[i] for i in moving}, x)
    return pullback(outputs)
