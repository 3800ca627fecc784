"""The user's residuals over one flat real array, and their Jacobian in the form that suits it."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import control, vectors
from jaxcg._objective.objective import TracedObjective, explained
from jaxcg._objective.program import Program
from jaxcg._objective.work import known_length
from jaxcg._squares.context import Context
from jaxcg._squares.matrix import Matrix, is_tiny
from jaxcg._squares.products import Products
from jaxcg._squares.sparse.jacobian import Sparse

# Of a Jacobian that is held whole: its entries, and the operations of factoring it.
_MOST_ENTRIES, _MOST_WORK = 2**26, 2**30
# Where products give no step, one with this share of those entries is held whatever the work.
_LAST_RESORT_SHARE = 0.25
_REVERSE_COST = 2  # of a row, beside a column
# A residual of up to so many operations is a mere formula.
_FORMULA_WORK = 100
_ADVICE = "JAX cannot differentiate `residuals`. Pass their Jacobian as `jac`."


class Shape(NamedTuple):
    """Of a Jacobian, for judging costs."""

    m: int
    n: int

    @classmethod
    def of(cls, program: Program) -> "Shape":
        m = known_length(program.objective.shapes.aux.weighted.size)
        return cls(m=m, n=vectors.size(program.layout.vector_like()))

    @property
    def is_cheap_to_factor(self) -> bool:
        return self.m * self.n <= _MOST_ENTRIES and self.m * self.n * min(self) <= _MOST_WORK

    @property
    def fits_in_memory(self) -> bool:
        return self.m * self.n <= _LAST_RESORT_SHARE * _MOST_ENTRIES


def holds_matrix(program: Program) -> bool:
    is_given = program.objective.shapes.aux.jacobian is not None and not has_sparse_jac(program)
    return is_given or Shape.of(program).is_cheap_to_factor


def has_sparse_jac(program: Program) -> bool:
    return isinstance(program.objective.shapes.aux.jacobian, Sparse)


def is_light(program: Program) -> bool:
    """Whether it is small, with no more than a formula for each residual."""
    shape = Shape.of(program)
    return is_tiny(*shape) and program.work <= _FORMULA_WORK * shape.m


def precision(program: Program) -> float:
    """The coarsest eps of the unknowns and the residuals."""
    residuals = jax.tree.leaves(program.objective.shapes.aux.residuals)
    return vectors.coarsest_eps([*program.layout.vector_like(), *residuals])


class Shown(NamedTuple):
    """What a result shows of a point, and the pass never sees."""

    fun: Array
    residuals: Any
    aux: Any


@dataclasses.dataclass(frozen=True)
class Function:
    objective: TracedObjective
    context: Context

    def _outputs(self, x: Array) -> Any:
        return self.objective.outputs(self.context.vector(x))

    def __call__(self, x: Array) -> Array:
        return self._outputs(x).aux.weighted.astype(x.dtype)

    def shown(self, x: Array) -> Shown:
        outputs = self._outputs(x)
        return Shown(fun=outputs.fun, residuals=outputs.aux.residuals, aux=outputs.aux.aux)

    def own_sparse(self, x: Array) -> Sparse | None:
        """The user's `jac`, if that is sparse."""
        if not has_sparse_jac(self.objective.program):
            return None
        own = self._outputs(x).aux.jacobian
        return dataclasses.replace(own, entries=own.entries.astype(x.dtype))

    def products(self, x: Array) -> Products:
        if (own := self.own_sparse(x)) is not None:
            return Products(times=own.times, transposed=own.transposed, residuals=self(x))
        with explained(_ADVICE):
            forward = self.objective.linearise(self, x)
            r, backward = jax.vjp(self, x)
        return Products(times=forward, transposed=lambda rows: backward(rows)[0], residuals=r)

    def matrix(self, x: Array) -> Matrix:
        if (own := self.own_sparse(x)) is not None:
            return Matrix(own.dense())
        if self.objective.shapes.aux.jacobian is not None:
            return Matrix(self._outputs(x).aux.jacobian.astype(x.dtype))

        def by_columns() -> Array:
            return self._on_each_axis(self.objective.linearise(self, x), x).T

        def by_rows() -> Array:
            r, backward = jax.vjp(self, x)
            return self._on_each_axis(lambda rows: backward(rows)[0], r)

        is_tall = x.size <= _REVERSE_COST * Shape.of(self.objective.program).m
        cheaper, other = (by_columns, by_rows) if is_tall else (by_rows, by_columns)
        # Other libraries refuse a mode with errors of their own, and leave tracers behind.
        with contextlib.suppress(Exception), jax.check_tracer_leaks(False):
            return Matrix(cheaper())
        with explained(_ADVICE):
            return Matrix(other())

    def _on_each_axis(self, linear: Callable[[Array], Array], like: Array) -> Array:
        def apply(index: Array) -> Array:
            unit = jax.nn.one_hot(index, like.size, dtype=like.dtype)
            return linear(control.varying(control.varying_axes(like), unit))

        return control.mapped(apply, jnp.arange(like.size), max(self.objective.work, like.size))
