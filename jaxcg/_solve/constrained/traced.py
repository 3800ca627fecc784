"""A constrained solve under JAX's transformations: a loop over rounds, and one over iterations."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from jaxcg._arrays import control, vectors
from jaxcg._constraints import inner, lagrangian, outcome, rounds, survey, watching
from jaxcg._constraints.context import Context
from jaxcg._constraints.lagrangian import Seen, Terms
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


def at_start(program: Program, operands: Operands, context: Context) -> tuple[Seen, Slopes]:
    x, like = context.start, shapes_of(program).values
    zeros = jnp.zeros(like.shape, like.dtype)
    slopes = survey.slopes_at(program, operands, context, x, zeros)
    outputs = program.objective(operands, x)
    terms = Terms(multipliers=zeros, penalties=zeros + 1, weight=jnp.ones((), like.dtype))
    seen = lagrangian.value(outputs.fun, outputs.aux, slopes.rows, terms)[1]
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), (seen, slopes))


class _Carry(NamedTuple):
    outer: Outer
    state: State  # of the inner solver
    restarts: Array
    is_stopped: Array  # by the callback
    history: Any


class _Loop:
    def __init__(
        self, program: Program, settings: Settings, operands: Operands, context: Context
    ) -> None:
        self._program, self._operands, self._context = program, operands, context
        self._settings, self._outputs = settings, shapes_of(program).outputs
        self._observer = observers.observer(settings.callback, settings.progress)
        seen, self._first_slopes = at_start(program, operands, context)
        self._first = rounds.begin(context, seen, self._first_slopes)
        self._inner = (
            lagrangian.program_of(program, operands, self._first.terms, context.x0),
            settings.inner(),
        )

    def solve(self) -> Solution:
        context, outer, no = self._context, self._first, jnp.array(False)
        state = traced_calls.blank(*self._inner, *self._inputs(outer), context.x0)
        carry = _Carry(outer=outer, state=state, restarts=no, is_stopped=no, history=None)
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

    def _inputs(self, outer: Outer) -> tuple[Operands, Limits]:
        return (*self._operands, *outer.terms), inner.limits(self._context, outer)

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
        outer, restarts = carry.outer, carry.restarts
        state = traced_calls.advance(
            *self._inner, *self._inputs(outer), carry.state, jnp.where(restarts, 0, 1), restarts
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
        point = Point(
            x=state.x,
            seen=state.aux,
            gradient=self._slopes(carry).gradient,
            multipliers=rounds.multipliers(outer, state.aux),
        )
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
