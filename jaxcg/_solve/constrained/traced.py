"""A constrained solve under JAX's transformations: a loop over rounds, and one over iterations."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from jaxcg._arrays import control, vectors
from jaxcg._constraints import curvature, inner, lagrangian, outcome, rounds, survey, watching
from jaxcg._constraints.context import Context
from jaxcg._constraints.state import Iterate, Outer, Point
from jaxcg._constraints.survey import Slopes
from jaxcg._constraints.tracing import shapes_of
from jaxcg._derivatives import implicit_constraints
from jaxcg._derivatives.implicit_constraints import Solution
from jaxcg._loop import history as histories
from jaxcg._loop.limits import Limits
from jaxcg._loop.result import Result
from jaxcg._loop.state import State
from jaxcg._loop.status import Status, stopped_if
from jaxcg._objective.program import Operands, Program
from jaxcg._solve import observers, traced_calls
from jaxcg._solve.options import Settings


def minimize(
    program: Program, settings: Settings, operands: Operands, limits: Limits, x0: ArrayTree
) -> Result:
    fixed = jax.lax.stop_gradient((operands, limits, x0))
    solution = control.unchecked(lambda: solve(program, settings, *fixed))
    return implicit_constraints.attach(
        program, settings.derivative, operands, limits.bounds, solution
    )


def solve(
    program: Program, settings: Settings, operands: Operands, limits: Limits, x0: ArrayTree
) -> Solution:
    """It has no derivative."""
    context = context_of(program, settings, limits, control.varying(program.axes, x0))
    return _Loop(program, settings, operands, context).solve()


def context_of(program: Program, settings: Settings, limits: Limits, x0: ArrayTree) -> Context:
    arrays = jax.tree.leaves((x0, program.objective.shapes.fun, shapes_of(program).outputs))
    return Context(
        x0=x0,
        limits=limits,
        layout=program.layout,
        eps=vectors.coarsest_eps(arrays),
        euclidean=settings.euclidean,
    )


class Inner(NamedTuple):
    """What the inner solver is given."""

    augmented: Program  # of L
    program: Program  # the same, or with our preconditioner, whose matrix is then the last operand
    settings: Settings

    @classmethod
    def of(cls, program: Program, settings: Settings, operands: Operands, x: ArrayTree) -> "Inner":
        """The `operands` end with the terms."""
        solved = augmented = lagrangian.program_of(program, operands, x)
        equalities = sum(leaf.size for leaf in jax.tree.leaves(shapes_of(program).equalities))
        if settings.method is None and curvature.pays(augmented, operands, equalities):
            solved = curvature.preconditioned(augmented, operands, x)
        return cls(augmented=augmented, program=solved, settings=settings.inner())

    @property
    def is_preconditioned(self) -> bool:
        return self.program is not self.augmented


class _Carry(NamedTuple):
    outer: Outer
    state: State  # of the inner solver
    restarts: Array
    matrices: tuple[Array, ...]  # that of the preconditioner, if there is one
    is_stopped: Array  # by the callback
    history: Any


class _Loop:
    def __init__(
        self, program: Program, settings: Settings, operands: Operands, context: Context
    ) -> None:
        self._program, self._operands, self._context = program, operands, context
        self._settings, self._outputs = settings, shapes_of(program).outputs
        self._observer = observers.observer(settings.callback, settings.progress)
        zeros = vectors.zeros_like(shapes_of(program).values)
        self._first_slopes = survey.slopes_at(program, operands, context, context.start, zeros)
        self._first = rounds.begin(context, self._first_slopes)
        self._inner = Inner.of(program, settings, (*operands, *self._first.terms), context.x0)

    def solve(self) -> Solution:
        context, outer, no = self._context, self._first, jnp.array(False)
        flat = context.flat(context.x0)
        matrices = (jnp.eye(flat.size, dtype=flat.dtype),) if self._inner.is_preconditioned else ()
        state = traced_calls.blank(*self._inputs(outer, matrices), context.x0)
        carry = _Carry(outer, state, restarts=no, matrices=matrices, is_stopped=no, history=None)
        if rows := self._settings.history_rows:
            carry = carry._replace(history=histories.blank(self._entry(carry), rows))
        carry = control.while_loop(
            lambda carry: carry.outer.status == int(Status.RUNNING), self._make_round, carry
        )
        result = outcome.result(self._outputs, context, carry.outer)
        if self._observer is not None:
            self._observer(result, no)  # which closes the bar
        path = carry.history and histories.finish(carry.history, result.nit, context.layout)
        terms = carry.outer.terms._replace(multipliers=carry.outer.best.multipliers)
        return Solution(result=dataclasses.replace(result, history=path), terms=terms)

    def _inputs(
        self, outer: Outer, matrices: tuple[Array, ...]
    ) -> tuple[Program, Settings, Operands, Limits]:
        operands, limits = (*self._operands, *outer.terms), inner.limits(self._context, outer)
        return self._inner.program, self._inner.settings, (*operands, *matrices), limits

    def _refreshed(self, carry: _Carry) -> _Carry:
        operands, x = (*self._operands, *carry.outer.terms), carry.state.x
        matrix = curvature.inverse_hessian(self._inner.augmented, operands, self._context, x)
        return carry._replace(outer=curvature.with_hessian_counted(carry.outer), matrices=(matrix,))

    def _make_round(self, carry: _Carry) -> _Carry:
        state = inner.to_restart(carry.state, carry.outer)
        carry = carry._replace(state=state, restarts=jnp.array(True))
        carry = control.while_loop(lambda c: ~c.outer.round.is_over, self._iterate, carry)
        outer, state = carry.outer, carry.state
        slopes = control.cond(
            outer.round.needs_survey, lambda: self._slopes(carry), lambda: self._first_slopes
        )
        outer = rounds.review(self._context, outer, Iterate.of(state), state.x, slopes)
        return carry._replace(
            outer=outer._replace(status=stopped_if(carry.is_stopped, outer.status))
        )

    def _iterate(self, carry: _Carry) -> _Carry:
        if self._inner.is_preconditioned:
            is_due = carry.restarts | curvature.is_due(carry.state.nit)
            carry = control.update_if(is_due, self._refreshed, carry)
        outer, restarts = carry.outer, carry.restarts
        state = traced_calls.advance(
            *self._inputs(outer, carry.matrices), carry.state, jnp.where(restarts, 0, 1), restarts
        )
        has_stepped = ~restarts & (state.nit > carry.state.nit)
        outer = outer._replace(round=watching.watched(self._context, outer, Iterate.of(state)))
        carry = carry._replace(outer=outer, state=state, restarts=jnp.array(False))
        if carry.history is not None:
            is_new = has_stepped | (restarts & (outer.rounds == 0))
            row, index = self._entry(carry), outer.spent.nit + state.nit
            carry = carry._replace(history=histories.write(carry.history, row, index, is_new))
        return carry if self._observer is None else self._observed(carry, has_stepped)

    def _observed(self, carry: _Carry, has_stepped: Array) -> _Carry:
        assert self._observer is not None
        outer, state = carry.outer, carry.state
        multipliers = rounds.multipliers(outer, state.aux)
        point = Point.of(state.x, state.aux, self._slopes(carry), multipliers)
        shown = outcome.result_on_the_way(
            self._outputs, self._context, outer, Iterate.of(state), point
        )
        stops = self._observer(shown, has_stepped)
        outer = outer._replace(round=outer.round.cut_off_if(stops))
        return carry._replace(outer=outer, is_stopped=stops)

    def _slopes(self, carry: _Carry) -> Slopes:
        x, multipliers = carry.state.x, rounds.multipliers(carry.outer, carry.state.aux)
        return survey.slopes_at(self._program, self._operands, self._context, x, multipliers)

    def _entry(self, carry: _Carry) -> Any:
        state = carry.state
        x = self._context.layout.pack(state.x) if self._settings.iterates else None
        return outcome.entry(carry.outer, Iterate.of(state), state.cursor.step, x)
