"""A constrained solve as a user sees it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._constraints.context import Context
from jaxcg._constraints.lagrangian import Seen
from jaxcg._constraints.state import Iterate, Outer, Point
from jaxcg._loop.counts import Counts
from jaxcg._loop.result import Result
from jaxcg._loop.status import Status


class ConstrainedHistory(NamedTuple):
    """A `History` with the `violation` too. Its `gradient_norm` is that of the Lagrangian;
    with hops, of f.
    """

    fun: Array
    gradient_norm: Array
    step: Array
    nfev: Array
    njev: Array
    x: Any
    violation: Array


class Progress(NamedTuple):
    """What a history keeps of an iterate of either kind."""

    seen: Seen
    gradient_norm: Array
    step: Array
    counts: Counts  # of the whole solve

    @classmethod
    def of_round(cls, outer: Outer, iterate: Iterate, step: Array) -> "Progress":
        counts = outer.spent.plus(iterate.counts)
        return cls(iterate.seen, gradient_norm=iterate.gradient_norm, step=step, counts=counts)

    def entry(self, x: Any) -> ConstrainedHistory:
        return ConstrainedHistory(
            fun=self.seen.fun,
            gradient_norm=self.gradient_norm,
            step=self.step,
            nfev=self.counts.nfev,
            njev=self.counts.njev,
            x=x,
            violation=jnp.max(jnp.abs(self.seen.violations)),
        )


def result(outputs: Any, context: Context, outer: Outer) -> Result:
    """At the best point. `outputs` are the shapes of what the constraints return."""
    point, layout, box = outer.best, context.layout, context.box
    is_invalid = outer.status == int(Status.INVALID_BOUNDS)
    violations = jnp.abs(point.seen.violations)
    shares = jnp.nan_to_num(violations / outer.survey.sizes, nan=jnp.inf)
    each = [jnp.max(_joined(part), initial=0) for part in _shaped(shares, outputs)]
    return Result(
        x=point.x,
        fun=jnp.where(is_invalid, jnp.nan, point.seen.fun),
        jac=layout.unpack_gradient(point.gradient),
        aux=point.seen.aux,
        **outer.spent._asdict(),
        status=outer.status,
        history=None,
        at_minimum=(outer.status == int(Status.CONVERGED))
        | ((outer.status == int(Status.PRECISION_LIMIT)) & outer.is_confirmed),
        active=box and box.active(layout, layout.pack(point.x), point.lagrangian_gradient),
        noise=jnp.zeros_like(point.seen.fun),
        violation=jnp.max(violations),
        multipliers=shown_multipliers(point.multipliers, outputs),
        _most_violated=jnp.argmax(jnp.stack(each)).astype(jnp.int32),
    )


def result_on_the_way(
    outputs: Any, context: Context, outer: Outer, spent: Counts, point: Point
) -> Result:
    """For a callback or a bar."""
    return result(outputs, context, outer._replace(best=point, spent=spent))


def shown_multipliers(multipliers: Array, outputs: Any) -> list[Any]:
    """L holds λ·(c - limit), so the slope of the least f in a limit is -λ."""
    parts = _shaped(0 - multipliers, outputs)
    return jax.tree.map(lambda part, like: part.astype(like.dtype), parts, outputs)


def _shaped(flat: Array, outputs: Any) -> list[Any]:
    leaves, structure = jax.tree.flatten(outputs)
    parts = jnp.split(flat, np.cumsum([leaf.size for leaf in leaves])[:-1])
    shaped = [part.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=True)]
    return jax.tree.unflatten(structure, shaped)


def _joined(tree: Any) -> Array:
    return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)])
