"""A user's functions once traced, and the bounded cache of solvers compiled around them."""

import dataclasses
import functools
import weakref
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import jax
from chex import ArrayTree

from jaxcg._arrays.layout import Layout
from jaxcg._objective import work
from jaxcg._objective.signature import Signature, signature

Operands = tuple[Any, ...]

_MOST_COMPILED = 128

_work: weakref.WeakKeyDictionary[Signature, float] = weakref.WeakKeyDictionary()


def is_ref(aval: Any) -> bool:
    """A `jax.Ref` is read once for each call, and its operand is what it held."""
    return isinstance(aval, jax.ref.AbstractRef)


class Stage(NamedTuple):
    """One traced function of the parameters."""

    jaxpr: Any
    shapes: Any
    positions: tuple[int, ...]  # of the operands that it reads

    def __call__(self, operands: Operands, x: ArrayTree) -> Any:
        inputs = [*(operands[position] for position in self.positions), *jax.tree.leaves(x)]
        pairs = zip(self.jaxpr.invars, inputs, strict=True)
        inputs = [jax.new_ref(value) if is_ref(v.aval) else value for v, value in pairs]
        outputs = jax.core.eval_jaxpr(self.jaxpr, (), *inputs)
        return jax.tree.unflatten(jax.tree.structure(self.shapes), outputs)


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """The traced functions. They hold no array that they read, and not the user's function."""

    layout: Layout
    objective: Stage
    gradient: Stage | None
    preconditioner: Stage | None
    rules: tuple[Signature, ...]  # what their custom derivative rules do
    matmul_precision: str | None  # JAX's default for products, under which they were traced
    constraints: Stage | None = None
    # Where many x mean the same, it moves a result to the one that has derivatives.
    canonical: Callable[[Operands, Any], Any] | None = None

    @functools.cached_property
    def signature(self) -> Signature:
        stages = (
            stage and (signature(stage.jaxpr), jax.tree.structure(stage.shapes), stage.positions)
            for stage in (self.objective, self.gradient, self.preconditioner, self.constraints)
        )
        return _first_seen(
            Signature((self.layout, *stages, self.rules, self.matmul_precision, self.canonical))
        )

    @functools.cached_property
    def reverse_only(self) -> bool:
        """Whether a `custom_vjp` inside rules out forward-mode differentiation."""
        calls = (call for traced in self._traces() for call in traced.custom_calls)
        return any(primitive == "custom_vjp_call" for primitive, _ in calls)

    @property
    def axes(self) -> frozenset[Any]:
        """Inside `shard_map`, those over which the value varies."""
        return self.objective.jaxpr.outvars[0].aval.manual_axis_type.varying

    @functools.cached_property
    def work(self) -> float:
        """Roughly how many operations a value takes."""
        if (known := _work.get(self.signature)) is None:
            known = _work[self.signature] = work.work(self.objective.jaxpr)
        return known

    @functools.cached_property
    def calls_host(self) -> bool:
        return any(traced.calls_host for traced in self._traces(self.preconditioner))

    @functools.cached_property
    def reduced_precision(self) -> str | None:
        """The name of any below float32's that the user chose for the objective's products."""
        names = {name for traced in self._traces() for name in traced.reduced_precisions}
        return " and ".join(sorted(names)) or None

    def _traces(self, *more: Stage | None) -> list[Signature]:
        stages = self.objective, self.gradient, self.constraints, *more
        return [*(signature(stage.jaxpr) for stage in stages if stage), *self.rules]

    def at_its_precision(self) -> AbstractContextManager[None]:
        """For whatever differentiates it, since JAX traces a custom rule only then."""
        return jax.default_matmul_precision(self.matmul_precision)

    def with_layout(self, layout: Layout) -> "Program":
        return self if layout == self.layout else dataclasses.replace(self, layout=layout)

    def jit(self, function: Callable[..., Any], *statics: Hashable) -> Callable[..., Any]:
        """`function(program, *statics, ...)`, compiled once for all programs like this one."""
        compiled, latest = _compiled(self.signature, function, statics, jax.debug_nans.value)
        # Should JAX trace again, the closures of an earlier program may have changed since.
        latest[:] = self, *statics
        return compiled


@functools.lru_cache(_MOST_COMPILED)
def _first_seen(signature: Signature) -> Signature:
    """Equal signatures as one object, since comparing two of them takes a while."""
    return signature


@functools.lru_cache(_MOST_COMPILED)
def _compiled(
    signature: Signature,
    function: Callable[..., Any],
    statics: tuple[Hashable, ...],
    debug_nans: bool,
) -> tuple[Callable[..., Any], list[Any]]:
    latest: list[Any] = []

    def call(*inputs: Any) -> Any:
        with latest[0].at_its_precision():
            return function(*latest, *inputs)

    call.__name__ = function.__name__.strip("_")
    return jax.jit(call), latest
