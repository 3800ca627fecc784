"""A constrained solve under JAX's transformations: a loop for SQP, and then one over rounds."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from jaxcg._arrays import control, vectors
from jaxcg._constraints import inner, lagrangian, outcome, rounds, survey, watching
from jaxcg._constraints.context import Context
from jaxcg._constraints.outcome import Progress
from jaxcg._constraints.sqp import hand_over, iteration
from jaxcg._constraints.sqp.oracle import oracle_of
from jaxcg._constraints.sqp.state import Phase
from jaxcg._constraints.state import Iterate, Outer, Point
from jaxcg._constraints.survey import Slopes
from jaxcg._constraints.tracing import shapes_of
from jaxcg._derivatives import implicit_constraints
from jaxcg._derivatives.implicit_constraints import Solution
from jaxcg._loop import history as histories
from jaxcg._loop.counts import Counts
from jaxcg._loop.limits import Limits
from jaxcg._loop.result import Result
from jaxcg._loop.state import State
from jaxcg._loop.status import Status, stopped_if
from jaxcg._objective.program import Operands, Program
from jaxcg._solve import observers, traced_calls
from jaxcg._solve.constrained.common import begins_with_sqp, context_of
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


_FLOW = iteration.Flow(
    repeat=control.while_loop,
    once=lambda is_due, update, state: control.update_if(is_due(state), update, state),
)


class _Carry(NamedTuple):
    outer: Outer
    state: Any  # of SQP, or of the inner solver
    restarts: Array  # whether a round is about to begin
    is_stopped: Array  # by the callback
    history: Any


class _Loop:
    def __init__(
        self, program: Program, settings: Settings, operands: Operands, context: Context
    ) -> None:
        self._program, self._operands, self._context = program, operands, context
        self._settings, self._outputs = settings, shapes_of(program).outputs
        self._observer = observers.observer(settings.callback, settings.progress)
        count = shapes_of(program).values.size
        self._uses_sqp = begins_with_sqp(context, settings, count, program.preconditioner)

    def solve(self) -> Solution:
        program, context, no = self._program, self._context, jnp.array(False)
        if self._uses_sqp:
            carry, slopes = self._by_sqp()
        else:
            zeros = vectors.zeros_like(shapes_of(program).values)
            slopes = survey.slopes_at(program, self._operands, context, context.start, zeros)
            carry = _Carry(rounds.begin(context, slopes), None, no, is_stopped=no, history=None)
        carry = self._by_rounds(carry, slopes)
        result = outcome.result(self._outputs, context, carry.outer)
        if self._observer is not None:
            self._observer(result, no)  # which closes the bar
        path = carry.history and histories.finish(carry.history, result.nit, context.layout)
        terms = carry.outer.terms._replace(multipliers=carry.outer.best.multipliers)
        return Solution(result=dataclasses.replace(result, history=path), terms=terms)

    def _by_sqp(self) -> tuple[_Carry, Slopes]:
        """And the slopes at the start."""
        context, oracle = self._context, oracle_of(self._program, self._operands)
        state, outer, slopes = hand_over.begin(oracle, context)
        no = jnp.array(False)
        carry = _Carry(outer, state, restarts=no, is_stopped=no, history=None)
        carry = self._recorded(carry, state.progress(context), state.found.x, ~no)

        def iterate(carry: _Carry) -> _Carry:
            state = iteration.iterate(_FLOW, oracle, context, carry.state)
            has_stepped, progress = (
                state.counts.nit > carry.state.counts.nit,
                state.progress(context),
            )
            carry = self._recorded(
                carry._replace(state=state), progress, state.found.x, has_stepped
            )
            if self._observer is None:
                return carry
            return self._observed(carry, state.counts, state.point(), has_stepped)

        # Apart from the measurement, which calls LAPACK, a small problem's loop is one kernel.
        def measure_and_iterate(carry: _Carry) -> _Carry:
            carry = carry._replace(state=iteration.measure(oracle, carry.state))
            return control.while_loop(
                lambda c: Phase.PLAN.matches(c.state) & ~c.is_stopped, iterate, carry
            )

        carry = control.while_loop(
            lambda c: c.state.is_running & ~c.is_stopped, measure_and_iterate, carry
        )
        return _with_outer(carry, hand_over.end(_FLOW, oracle, context, outer, carry.state)), slopes

    def _by_rounds(self, carry: _Carry, any_slopes: Slopes) -> _Carry:
        context, settings = self._context, self._settings.inner()
        operands = (*self._operands, *carry.outer.terms)
        augmented = lagrangian.program_of(self._program, operands, context.x0)

        def inputs(outer: Outer) -> tuple[Program, Settings, Operands, Limits]:
            operands = (*self._operands, *outer.terms)
            return augmented, settings, operands, inner.limits(context, outer)

        def iterate(carry: _Carry) -> _Carry:
            iterations = jnp.where(carry.restarts, 0, 1)
            state = traced_calls.advance(
                *inputs(carry.outer), carry.state, iterations, carry.restarts
            )
            return self._after_iteration(carry, state)

        def make_round(carry: _Carry) -> _Carry:
            state = inner.to_restart(carry.state, carry.outer)
            carry = carry._replace(state=state, restarts=jnp.array(True))
            carry = control.while_loop(lambda c: ~c.outer.round.is_over, iterate, carry)
            outer, state = carry.outer, carry.state
            slopes = control.cond(
                outer.round.needs_survey, lambda: self._slopes(carry), lambda: any_slopes
            )
            return _with_outer(
                carry, rounds.review(context, outer, Iterate.of(state), state.x, slopes)
            )

        state = traced_calls.blank(*inputs(carry.outer), context.x0)
        progress = Progress.of_round(carry.outer, Iterate.of(state), state.cursor.step)
        carry = self._recorded(carry._replace(state=state), progress, state.x, jnp.array(False))
        return control.while_loop(
            lambda c: c.outer.status == int(Status.RUNNING), make_round, carry
        )

    def _after_iteration(self, carry: _Carry, state: State) -> _Carry:
        outer, iterate = carry.outer, Iterate.of(state)
        has_stepped = ~carry.restarts & (state.nit > carry.state.nit)
        is_start = carry.restarts & (outer.rounds == 0) & (not self._uses_sqp)
        outer = outer._replace(round=watching.watched(self._context, outer, iterate))
        carry = carry._replace(outer=outer, state=state, restarts=jnp.array(False))
        progress = Progress.of_round(outer, iterate, state.cursor.step)
        carry = self._recorded(carry, progress, state.x, has_stepped | is_start)
        if self._observer is None:
            return carry
        multipliers = rounds.multipliers(outer, state.aux)
        point = Point.of(state.x, state.aux, self._slopes(carry), multipliers)
        carry = self._observed(carry, progress.counts, point, has_stepped)
        return carry._replace(outer=outer._replace(round=outer.round.cut_off_if(carry.is_stopped)))

    def _observed(self, carry: _Carry, spent: Counts, point: Point, has_stepped: Array) -> _Carry:
        assert self._observer is not None
        shown = outcome.result_on_the_way(self._outputs, self._context, carry.outer, spent, point)
        return carry._replace(is_stopped=self._observer(shown, has_stepped))

    def _recorded(self, carry: _Carry, progress: Progress, x: ArrayTree, is_new: Array) -> _Carry:
        """The first call makes room for the history."""
        if not self._settings.history_rows:
            return carry
        row: Any = progress.entry(self._context.layout.pack(x) if self._settings.iterates else None)
        history = carry.history or histories.blank(row, self._settings.history_rows)
        row = jax.tree.map(lambda new, rows: new.astype(rows.dtype), row, history)
        return carry._replace(history=histories.write(history, row, progress.counts.nit, is_new))

    def _slopes(self, carry: _Carry) -> Slopes:
        x, multipliers = carry.state.x, rounds.multipliers(carry.outer, carry.state.aux)
        return survey.slopes_at(self._program, self._operands, self._context, x, multipliers)


def _with_outer(carry: _Carry, outer: Outer) -> _Carry:
    return carry._replace(outer=outer._replace(status=stopped_if(carry.is_stopped, outer.status)))
