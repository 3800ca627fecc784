"""The residuals as a function of one flat real vector, and their Jacobian at a point."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._arrays import control, vectors
from jaxcg._arrays.box import VectorBox
from jaxcg._arrays.vectors import Vector
from jaxcg._objective.objective import TracedObjective, explained
from jaxcg._objective.work import known_length
from jaxcg._squares.jacobians import Matrix, Products, is_tiny

# Of a Jacobian that is held whole: its entries, and the operations of factoring it.
_MOST_ENTRIES, _MOST_WORK = 2**26, 2**30
_LAST_RESORT_SHARE = 0.25  # of those entries, whatever the work
_REVERSE_COST = 2  # of a row, beside a column
_FORMULA_WORK = 100
_ADVICE = "JAX cannot differentiate `residuals`. Pass their Jacobian as `jac`."


@dataclasses.dataclass(frozen=True)
class Problem:
    objective: TracedObjective
    like: Vector
    box: VectorBox | None = None
    last_resort: bool = False

    @property
    def dtype(self) -> np.dtype:
        return vectors.scalar_dtype(self.like)

    @property
    def eps(self) -> float:
        return vectors.coarsest_eps([*self.like, *jax.tree.leaves(self.objective.shapes.aux[0])])

    @property
    def shape(self) -> tuple[int, int]:
        """Of the Jacobian, for judging costs."""
        return known_length(self.objective.shapes.aux.weighted.size), vectors.size(self.like)

    @property
    def is_light(self) -> bool:
        """Whether it is small, with no more than a formula for each residual."""
        m, n = self.shape
        return is_tiny(m, n) and self.objective.work <= _FORMULA_WORK * m

    @property
    def holds_matrix(self) -> bool:
        m, n = self.shape
        small = m * n <= _MOST_ENTRIES and m * n * min(m, n) <= _MOST_WORK
        return small or self.last_resort or self.objective.shapes.aux.jacobian is not None

    @property
    def has_last_resort(self) -> bool:
        """Whether the Jacobian can be held after all, should products fail to give a step."""
        m, n = self.shape
        return not self.holds_matrix and m * n <= _LAST_RESORT_SHARE * _MOST_ENTRIES

    @property
    def start(self) -> Array:
        return self.inside(vectors.ravel(self.like))

    def vector(self, x: Array) -> Vector:
        return vectors.unravel(x, self.like)

    def inside(self, x: Array) -> Array:
        """Rounded as the user's leaves are, and within the bounds."""
        return vectors.ravel(self.box.clip(self.vector(x)) if self.box else self.vector(x))

    def blocked(self, x: Array, move: Array) -> Array:
        """Whether each unknown is on a bound that is in the way."""
        if self.box is None:
            return jnp.zeros_like(x, bool)
        return vectors.ravel(self.box.blocking(self.vector(x), self.vector(jnp.sign(move)))) != 0

    def outputs(self, x: Array) -> Any:
        return self.objective.outputs(self.vector(x))

    def residuals(self, x: Array) -> Array:
        return self.outputs(x).aux.weighted.astype(self.dtype)

    def jacobian(self, x: Array, sizes: Array) -> Matrix | Products:
        if self.box is not None:
            # A hair inside, since a root or a power may have no finite slope on its bound.
            inward = self.blocked(x, -sizes).astype(x.dtype) - self.blocked(x, sizes).astype(
                x.dtype
            )
            x = self.inside(x + inward * self.eps * jnp.where(x == 0, sizes, jnp.abs(x)))
        if self.holds_matrix:
            return Matrix(self.matrix(x))
        with explained(_ADVICE):
            forward = self.objective.linearise(self.residuals, x)
            r, backward = jax.vjp(self.residuals, x)
        return Products(forward, lambda w: backward(w)[0], r)

    def matrix(self, x: Array) -> Array:
        if self.objective.shapes.aux.jacobian is not None:
            return self.outputs(x).aux.jacobian.astype(self.dtype)

        def by_columns() -> Array:
            return self._on_each_axis(self.objective.linearise(self.residuals, x), x).T

        def by_rows() -> Array:
            r, backward = jax.vjp(self.residuals, x)
            return self._on_each_axis(lambda w: backward(w)[0], r)

        tall = x.size <= _REVERSE_COST * self.shape[0]
        cheaper, other = (by_columns, by_rows) if tall else (by_rows, by_columns)
        # Other libraries refuse a mode with errors of their own, and leave tracers behind.
        with contextlib.suppress(Exception), jax.check_tracer_leaks(False):
            return cheaper()
        with explained(_ADVICE):
            return other()

    def _on_each_axis(self, linear: Callable[[Array], Array], like: Array) -> Array:
        def apply(index: Array) -> Array:
            unit = jax.nn.one_hot(index, like.size, dtype=like.dtype)
            return linear(control.varying(control.varying_axes(like), unit))

        return control.mapped(apply, jnp.arange(like.size), max(self.objective.work, like.size))
