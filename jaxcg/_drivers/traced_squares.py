"""The traced driver of `least_squares`: one `while_loop`, with the residuals inline."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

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
from jaxcg._squares.residuals import Function, Shape, Shown
from jaxcg._squares.state import State
from jaxcg._squares.trials import Departure, Search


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
    observer: Callable[[Result, Array], Array] | None
    history_rows: int
    iterates: bool

    def solve(self) -> Result:
        function, carry = self.function, self._first_carry()
        program = function.objective.program
        if residuals.holds_matrix(program):
            carry = self._run(carry, function.matrix)
        elif Shape.of(program).fits_in_memory:
            carry = self._run(carry, function.products, lambda s: ~s.descent.is_unfinished)
            carry = self._run(_afresh(carry), function.matrix)
        else:
            carry = self._run(carry, function.products)
        nit = carry.state.counts.nit
        path = carry.history and history.finish(carry.history, nit, program.layout)
        return dataclasses.replace(self._result(carry), history=path)

    def _first_carry(self) -> _Carry:
        shapes, state = self.function.objective.shapes, passes.first_state(self.function.context)
        shown = Shown(fun=shapes.fun, residuals=shapes.aux.residuals, aux=shapes.aux.aux)
        carry = _Carry(state=state, shown=vectors.zeros_like(shown), history=None)
        if not self.history_rows:
            return carry
        return carry._replace(history=history.blank(self._entry(carry), self.history_rows))

    def _run(
        self,
        carry: _Carry,
        linearise: Callable[[Array], Jacobian],
        serves: Callable[[State], Array | bool] = lambda state: True,
    ) -> _Carry:
        """Make passes with this kind of Jacobian, for as long as it `serves`."""
        make_pass = functools.partial(self._make_pass, linearise)
        return control.while_loop(lambda c: c.is_running & serves(c.state), make_pass, carry)

    def _make_pass(self, linearise: Callable[[Array], Jacobian], carry: _Carry) -> _Carry:
        function, context, state = self.function, self.function.context, carry.state
        jacobian = linearise(context.off_bounds(state.x, state.past.sizes))
        state, departure = passes.arrive(context, state, function(state.x), jacobian)
        shown = select(departure.is_best, function.shown(state.x), carry.shown)
        carry = self._recorded(carry._replace(state=state, shown=shown), departure)

        def attempt(search: Search) -> Search:
            trial = trials.propose(context, state, departure, search)
            return trials.judge(context, state, departure, search, trial, function(trial.x))

        search = control.while_loop(lambda s: ~s.is_done, attempt, trials.begin(state, departure))
        carry = carry._replace(state=passes.leave(context, state, departure, search))
        if self.observer is None:
            return carry
        stops = self.observer(self._result(carry), departure.is_iterate)
        return carry._replace(
            state=carry.state._replace(status=stopped_if(stops, carry.state.status))
        )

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
