"""The traced driver of `least_squares`: one `while_loop`, with the residuals inline."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import control, vectors
from jaxcg._arrays.vectors import select
from jaxcg._loop import history
from jaxcg._loop.result import Result
from jaxcg._loop.state import History
from jaxcg._loop.status import Status, stopped_if
from jaxcg._squares import outcome, passes, residuals, trials
from jaxcg._squares.descent import Descent
from jaxcg._squares.jacobians import Jacobian
from jaxcg._squares.products import Products
from jaxcg._squares.residuals import Function, Shape, Shown
from jaxcg._squares.sparse import evaluation
from jaxcg._squares.sparse.jacobian import zero_after_forgetting
from jaxcg._squares.sparse.pattern import Pattern
from jaxcg._squares.state import State
from jaxcg._squares.trials import Departure, Search

# J at a point, and whether that is all of it.
_Linearise = Callable[[Array], tuple[Jacobian, Array | bool]]


class _Carry(NamedTuple):
    state: State
    shown: Shown  # of the best point
    history: History | None

    @property
    def is_running(self) -> Array:
        return self.state.status == int(Status.RUNNING)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Loop:
    function: Function
    pattern: Pattern | None  # only with one may the loop call the host for its steps
    observer: Callable[[Result, Array], Array] | None
    history_rows: int
    iterates: bool

    def solve(self) -> Result:
        program, carry = self.function.objective.program, self._first_carry()
        *earlier, last = self._linearisations()
        for linearise in earlier:
            carry = _afresh(self._run(carry, linearise, has_successor=True))
        carry = self._run(carry, last, has_successor=False)
        nit = carry.state.counts.nit
        path = carry.history and history.finish(carry.history, nit, program.layout)
        return dataclasses.replace(self._result(carry), history=path)

    def _first_carry(self) -> _Carry:
        shapes, state = self.function.objective.shapes, passes.first_state(self.function.context)
        if self.pattern is not None:
            state = state._replace(status=state.status + zero_after_forgetting(state.x))
        shown = Shown(fun=shapes.fun, residuals=shapes.aux.residuals, aux=shapes.aux.aux)
        carry = _Carry(state=state, shown=vectors.zeros_like(shown), history=None)
        if not self.history_rows:
            return carry
        return carry._replace(history=history.blank(self._entry(carry), self.history_rows))

    def _linearisations(self) -> list[_Linearise]:
        """Each takes over if the one before misses entries of J, or leaves a step unfinished."""
        function, program = self.function, self.function.objective.program

        def whole(form: Callable[[Array], Jacobian]) -> _Linearise:
            return lambda x: (form(x), True)

        def preconditioned(x: Array) -> Products:
            return function.products(x)._replace(approximation=by_pattern(x)[0])

        by_pattern = functools.partial(evaluation.sparse, function, self.pattern)
        if residuals.holds_matrix(program):
            return [whole(function.matrix)]
        last_resort = [whole(function.matrix)] if Shape.of(program).fits_in_memory else []
        if self.pattern is not None:
            return [by_pattern, whole(preconditioned), *last_resort]
        return [whole(function.products), *last_resort]

    def _run(self, carry: _Carry, linearise: _Linearise, has_successor: bool) -> _Carry:
        def goes_on(carry: _Carry) -> Array:
            return carry.is_running & ~(has_successor & carry.state.descent.is_unfinished)

        return control.while_loop(goes_on, functools.partial(self._make_pass, linearise), carry)

    def _make_pass(self, linearise: _Linearise, before: _Carry) -> _Carry:
        function, context, state = self.function, self.function.context, before.state
        jacobian, is_complete = linearise(context.off_bounds(state.x, state.past.sizes))
        state, departure = passes.arrive(context, state, function(state.x), jacobian)
        shown = select(departure.is_best, function.shown(state.x), before.shown)
        carry = self._recorded(before._replace(state=state, shown=shown), departure)

        def attempt(search: Search) -> Search:
            trial = trials.propose(context, state, departure, search)
            return trials.judge(context, state, departure, search, trial, function(trial.x))

        search = trials.begin(state, departure)
        search = control.while_loop(lambda s: is_complete & ~s.is_done, attempt, search)
        carry = carry._replace(state=passes.leave(context, state, departure, search))
        carry = control.pick(is_complete, lambda: carry, lambda: _unfinished(before))
        if self.observer is None:
            return carry
        stops = self.observer(self._result(carry), departure.is_iterate & is_complete)
        status = stopped_if(stops, carry.state.status)
        return carry._replace(state=carry.state._replace(status=status))

    def _recorded(self, carry: _Carry, departure: Departure) -> _Carry:
        if carry.history is None:
            return carry
        row, nit = self._entry(carry), carry.state.counts.nit
        is_new = departure.is_iterate | departure.is_best
        return carry._replace(history=history.write(carry.history, row, nit, is_new))

    def _entry(self, carry: _Carry) -> History:
        return outcome.entry(self.function.context, carry.state, carry.shown.fun, self.iterates)

    def _result(self, carry: _Carry) -> Result:
        layout = self.function.objective.layout
        return outcome.result(layout, self.function.context, carry.state, carry.shown)


def _afresh(carry: _Carry) -> _Carry:
    """With a new descent, for another kind of Jacobian."""
    return carry._replace(state=carry.state._replace(descent=Descent.fresh(carry.state.x, 0)))


def _unfinished(carry: _Carry) -> _Carry:
    descent = carry.state.descent._replace(is_unfinished=jnp.array(True))
    return carry._replace(state=carry.state._replace(descent=descent))
