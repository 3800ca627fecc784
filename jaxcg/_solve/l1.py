"""An L1 penalty made smooth: x = p - q with p, q ≥ 0, and p + q in place of |x|.

At a minimum p or q is on its bound, and both are for an unknown that is zero. So zeros are exact,
and bounds, constraints and derivatives need nothing new.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array

from jaxcg._arrays import prefixes
from jaxcg._arrays.box import VectorBox
from jaxcg._arrays.layout import Layout
from jaxcg._loop.result import Result
from jaxcg._objective import derived
from jaxcg._objective.program import Operands
from jaxcg._solve.plain_calls import Call


class Parts(NamedTuple):
    """The unknowns of the smooth problem, by leaf of x. One with no penalty has no q."""

    p: list[Any]
    q: list[Any]


def _weight(path: str, part: Any, leaf: Any) -> Any:
    if jnp.issubdtype(leaf.dtype, jnp.complexfloating):
        raise TypeError(
            f"`x0{path}` is complex, and `l1` needs real unknowns. Make its real and imaginary "
            "parts separate unknowns, or give it a weight of None."
        )
    weight = prefixes.real_array("l1", path, part, leaf)
    if isinstance(weight, jax.core.Tracer):  # a negative one then ends the solve as NOT_FINITE
        return jnp.where(weight >= 0, weight.astype(leaf.dtype), jnp.nan)
    weight = np.asarray(weight)
    if not np.all((weight >= 0) & np.isfinite(weight)):
        raise ValueError(f"`l1{path}` holds {np.min(weight)}; pass finite weights of 0 or more.")
    return weight.astype(leaf.dtype)


@dataclasses.dataclass(frozen=True)
class Split:
    """The change of variables for one call. An unknown whose weight is 0 is p alone."""

    call: Call  # of f alone
    weights: list[Any]  # for each leaf of x, an array that broadcasts to it, or None

    @classmethod
    def of(cls, call: Call, l1: Any, x: ArrayTree) -> "Split | None":
        """None if nothing has a penalty."""
        given = () if l1 is None else prefixes.by_leaf("l1", l1, "x0", x)
        weights = [
            None if part is None else _weight(path, part, leaf) for path, part, leaf in given
        ]
        return cls(call=call, weights=weights) if jax.tree.leaves(weights) else None

    def parts(self, x: ArrayTree) -> Parts:
        """Of a start, or of a stack of them."""
        return _parts(jax.tree.leaves(x), self.weights)

    def smooth_call(self) -> Call:
        program, settings, operands, limits = self.call
        if program.preconditioner is not None:
            raise ValueError("`l1` takes no `preconditioner`. Leave one of them out.")
        canonical = _Canonical(len(operands), jax.tree.structure(self.weights))
        treedef, like = program.layout.treedef, program.layout.leaves_like()

        def penalty(operands: Operands, parts: Parts) -> Array:
            return _penalty(parts, canonical.weights(operands))

        def objective(operands: Operands, parts: Parts) -> Any:
            outputs = program.objective(operands, _joined(treedef, parts))
            fun = outputs.fun + penalty(operands, parts).astype(outputs.fun.dtype)
            return outputs._replace(fun=fun, gradient=None)

        def gradient(operands: Operands, parts: Parts) -> Parts:
            x, pullback = jax.vjp(lambda parts: _joined(treedef, parts), parts)
            (own,) = pullback(derived.own_gradient(program, operands, x))
            return jax.tree.map(jnp.add, own, jax.grad(penalty, 1)(operands, parts))

        def constraints(operands: Operands, parts: Parts) -> Any:
            assert program.constraints is not None
            return program.constraints(operands, _joined(treedef, parts))

        operands = (*operands, *jax.tree.leaves(self.weights))
        smooth = derived.program_of(
            program,
            operands,
            Parts(
                p=like, q=[w if w is None else a for w, a in zip(self.weights, like, strict=True)]
            ),
            objective=objective,
            gradient=gradient,
            constraints=program.constraints and constraints,
        )
        callback = settings.callback and _Callback(settings.callback, treedef)
        return Call(
            program=dataclasses.replace(smooth, canonical=canonical),
            settings=dataclasses.replace(settings, callback=callback),
            operands=operands,
            limits=limits._replace(bounds=_bounds(limits.bounds, self.weights, tuple(like))),
        )

    def result(self, found: Result) -> Result:
        """Of the user's problem. It may have a leading axis over starts."""
        layout, bounds = self.call.program.layout, self.call.limits.bounds
        shown = _shown(layout.treedef, found)
        fun = _without_overlap(dataclasses.replace(found, history=None), self.weights).fun
        active = bounds and _active(layout, bounds, shown.x, shown.jac, found.fun.ndim)
        return dataclasses.replace(shown, fun=fun, active=active)


@jax.jit
def _parts(leaves: list[Array], weights: list[Any]) -> Parts:
    def q(leaf: Array, weight: Any) -> Any:
        return None if weight is None else jnp.where(_where(weight, leaf) & (leaf < 0), -leaf, 0)

    qs = list(map(q, leaves, weights))
    return Parts(p=[a if b is None else a + b for a, b in zip(leaves, qs, strict=True)], q=qs)


def _where(weight: Array, leaf: Any) -> Array:
    """Which unknowns are split."""
    return jnp.broadcast_to(weight > 0, leaf.shape)


def _joined(treedef: Any, parts: Parts) -> ArrayTree:
    return treedef.unflatten(p if q is None else p - q for p, q in zip(*parts, strict=True))


def _penalty(parts: Parts, weights: list[Any]) -> Array:
    """Where the weight is 0, |p| gives the derivative in it."""
    terms = [
        jnp.sum(jnp.broadcast_to(w, p.shape) * jnp.where(_where(w, p), p + q, jnp.abs(p)))
        for p, q, w in zip(*parts, weights, strict=True)
        if w is not None
    ]
    widest = max((term.dtype for term in terms), key=lambda dtype: dtype.itemsize)
    return jnp.sum(jnp.stack([term.astype(widest) for term in terms]))


@jax.jit(static_argnums=2)
def _bounds(sides: Any, weights: list[Any], like: tuple[Any, ...]) -> tuple[list[Any], list[Any]]:
    """For p and then for q. Each takes the part of the user's bounds on its side of zero."""
    lowers, uppers = sides or ([-np.inf] * len(like), [np.inf] * len(like))
    of_p, of_q = [], []
    for *ends, weight, leaf in zip(lowers, uppers, weights, like, strict=True):
        lower, upper = (jnp.broadcast_to(jnp.asarray(end, leaf.dtype), leaf.shape) for end in ends)
        is_split = False if weight is None else _where(weight, leaf)
        of_p.append([jnp.where(is_split & (end < 0), 0, end) for end in (lower, upper)])
        if weight is not None:
            of_q.append([jnp.where(is_split & (end < 0), -end, 0) for end in (upper, lower)])
    lower_ends, upper_ends = zip(*of_p, *of_q, strict=True)
    return list(lower_ends), list(upper_ends)


def _shown(treedef: Any, found: Result) -> Result:
    """In the user's unknowns, with the gradient of f alone. The arrays may be NumPy's."""
    slopes = (p if q is None else (p - q) / 2 for p, q in zip(*found.jac, strict=True))
    history = found.history
    if history is not None and history.x is not None:
        history = history._replace(x=_joined(treedef, history.x))
    x, jac = _joined(treedef, found.x), treedef.unflatten(slopes)
    return dataclasses.replace(found, x=x, jac=jac, active=None, history=history)


@jax.jit
def _without_overlap(found: Result, weights: list[Any]) -> Result:
    """With p or q at zero. Both can stay above it if a weight is faint, or the solve has failed."""
    p, q, p_sides, q_sides = map(list, (*found.x, *found.active))
    fun = found.fun
    for k, weight in enumerate(weights):
        if weight is None:
            continue
        both = jax.lax.stop_gradient(jnp.maximum(jnp.minimum(p[k], q[k]), 0))
        excess = 2 * jnp.broadcast_to(jax.lax.stop_gradient(weight), both.shape) * both
        fun -= jnp.sum(excess, tuple(range(fun.ndim, both.ndim))).astype(fun.dtype)
        for parts, sides in (p, p_sides), (q, q_sides):
            parts[k] -= both
            sides[k] = jnp.where(both > 0, -(parts[k] == 0).astype(sides[k].dtype), sides[k])
    return dataclasses.replace(found, x=Parts(p, q), fun=fun, active=Parts(p_sides, q_sides))


@dataclasses.dataclass(frozen=True)
class _Canonical:
    """For `Program.canonical`. With p and q both free, the Hessian would be singular."""

    first_weight: int  # among the operands
    structure: Any  # of the weights

    def weights(self, operands: Operands) -> list[Any]:
        leaves = operands[self.first_weight :][: self.structure.num_leaves]
        return jax.tree.unflatten(self.structure, leaves)

    def __call__(self, operands: Operands, found: Result) -> Result:
        return _without_overlap(found, self.weights(operands))


@jax.jit(static_argnums=(0, 4))
def _active(layout: Layout, bounds: Any, x: ArrayTree, jac: ArrayTree, batched: int) -> Any:
    def active(x: ArrayTree, jac: ArrayTree) -> Any:
        point = layout.pack(x)
        return VectorBox.of(layout, bounds, point).active(layout, point, layout.pack_gradient(jac))

    return (jax.vmap(active) if batched else active)(x, jac)


@dataclasses.dataclass(frozen=True)
class _Callback:
    """The user's, which sees x. Equal ones share a compiled loop."""

    callback: Callable[[Result], Any]
    treedef: Any

    def __call__(self, result: Result) -> Any:
        return self.callback(_shown(self.treedef, result))
