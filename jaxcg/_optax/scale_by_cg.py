"""The conjugate gradient direction alone, as a plain optax transformation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._arrays import vectors
from jaxcg._arrays.layout import Layout, widen
from jaxcg._arrays.vectors import Vector
from jaxcg._checks import check_traced
from jaxcg._methods import factories
from jaxcg._methods.directions.base import Move, Site
from jaxcg._methods.directions.beta import Products
from jaxcg._methods.directions.conjugate import ConjugateGradient, ConjugateMemory
from jaxcg._methods.factories import Method
from jaxcg._optax.chains import is_placeholder


class ScaleByCGState(NamedTuple):
    """The previous gradient and direction, each shaped like the parameters."""

    gradient: Any
    direction: Any
    slope: Array  # zero before the first step
    memory: ConjugateMemory


def scale_by_cg(
    method: str | Method = "dai-liao", *, max_momentum: float = 5.0
) -> optax.GradientTransformation:
    """Turn gradients g into g - β·d₋: the negated CG direction, with no line search.

    Like every `scale_by_*` it needs no loss, and goes before `optax.scale_by_learning_rate`.

    Args:
        method: A conjugate gradient method, or its name; "auto" is "dai-liao". Its line search
            and restart schedule are not used.
        max_momentum: ‖β·d₋‖ is held to this multiple of ‖g‖, which bounds the output however
            noisy the gradients are.

    Example:
        >>> import jax.numpy as jnp, jaxcg, optax
        >>> tx = optax.chain(jaxcg.scale_by_cg(), optax.scale_by_learning_rate(0.1))
        >>> print(tx.update(jnp.ones(2), tx.init(jnp.zeros(2)))[0])
        [-0.1 -0.1]
    """
    chosen = factories.look_up(method) or factories.dai_liao()
    if not isinstance(chosen.direction, ConjugateGradient):
        raise ValueError(
            "`method` must be a conjugate gradient method, since the others need the steps "
            "taken or the loss. Use jaxcg.as_optax for those."
        )
    if chosen.direction.kronecker is not None:
        raise ValueError(
            '`method` has preconditioner="kronecker", which learns from the steps taken. Use '
            "jaxcg.as_optax for it."
        )
    max_momentum = check_traced("max_momentum", max_momentum, 0, float("inf"), "[)")
    rule, preconditioner = chosen.direction.rule, chosen.preconditioner

    def bounded(p: Products) -> Array:
        most = jnp.asarray(max_momentum).astype(p.gg.dtype) * jnp.sqrt(p.gg / p.dd)
        return jnp.clip(rule(p), -most, most)

    direction = ConjugateGradient(bounded)

    def init(params: Any) -> Any:
        if is_placeholder(params):
            return ScaleByCGState(params, params, 0, ConjugateMemory(0, 0, 0, 0, 0, None))  # type: ignore[arg-type]
        if not jax.tree.leaves(params):  # a partition with nothing in it
            return optax.EmptyState()
        zeros = vectors.zeros_like(tuple(map(widen, Layout.of(params).pack(params))))
        slope = jnp.zeros((), vectors.scalar_dtype(zeros))
        nothing = jax.tree.map(jnp.zeros_like, params)
        return jax.tree.map(
            jnp.copy, ScaleByCGState(nothing, nothing, slope, direction.init(zeros))
        )

    def update(updates: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        if not jax.tree.leaves(updates):
            return updates, state
        # A state that was pickled in format 1 holds vectors, and goes on doing so.
        shaped = jax.tree.structure(state.gradient) == jax.tree.structure(updates)  # type: ignore[operator]
        layout = Layout.of(state.gradient if shaped else updates)
        last, d = (tuple(map(widen, layout.pack(v))) if shaped else v for v in state[:2])

        def pack(tree: Any) -> Vector:
            pairs = zip(layout.pack(tree), last, strict=True)
            return tuple(block.astype(like.dtype) for block, like in pairs)

        gradient = pack(updates)
        slope = vectors.dot(gradient, d)
        # With no values to go by, the step is taken to be of length 1 along a parabola.
        y, one = vectors.subtract(gradient, last), jnp.ones_like(slope)
        move = Move(d, one, y, (state.slope + slope) / 2, state.slope, slope, 0 * one)
        precondition = preconditioner and (lambda v: pack(preconditioner(layout.unpack(v))))
        site = Site(gradient, restart=~(state.slope < 0), preconditioner=precondition)
        proposal = direction.propose(state.memory, move, site)
        last, d = (layout.unpack(v) if shaped else v for v in (gradient, proposal.direction))
        output = layout.unpack(vectors.scale(-1, proposal.direction))
        output = jax.tree.map(lambda new, old: new.astype(old.dtype), output, updates)
        return output, ScaleByCGState(last, d, proposal.slope, proposal.memory)

    return optax.GradientTransformation(init, update)
