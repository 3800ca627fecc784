"""The plain driver of `least_squares`: a Python loop over the residuals and the parts of the pass.

Those parts hold nothing of the residuals, so they are compiled once for each shape.
"""

import dataclasses
import functools
import weakref
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcg._arrays.layout import Layout
from jaxcg._drivers.linearisers import Lineariser
from jaxcg._drivers.plain import compile_side_by_side
from jaxcg._loop.result import Result
from jaxcg._loop.state import History
from jaxcg._loop.status import UNDECIDED, Status
from jaxcg._squares import outcome, passes, trials
from jaxcg._squares.context import Context
from jaxcg._squares.jacobians import Jacobian
from jaxcg._squares.matrix import is_tiny
from jaxcg._squares.residuals import Shape, Shown
from jaxcg._squares.state import Move, State
from jaxcg._squares.trials import Departure, Search

_MOST_KEPT = 64


def _arrive(
    context: Context, state: State, residuals: Array, jacobian: Jacobian
) -> tuple[State, Departure, Search]:
    state, departure = passes.arrive(context, state, residuals, jacobian)
    return state, departure, trials.begin(state, departure)


class _Parts:
    """The programs for unknowns of one layout."""

    def __init__(self, layout: Layout, is_light: bool) -> None:
        # A light pass is mostly the cost of calling it, so better machine code gains nothing.
        is_quick = is_light and jax.default_backend() == "cpu"
        compiler_options = {"xla_backend_optimization_level": 0} if is_quick else None

        def jit(function: Any, *statics: Any, **options: Any) -> Any:
            own = functools.update_wrapper(functools.partial(function, *statics), function)
            del own.__wrapped__  # type: ignore[attr-defined]
            return jax.jit(own, compiler_options=compiler_options, **options)

        self.first_state, self.arrive = jit(passes.first_state), jit(_arrive)
        self.propose, self.judge = jit(trials.propose), jit(trials.judge)
        self.leave, self.result = jit(passes.leave), jit(outcome.result, layout)
        self.entry = jit(outcome.entry, static_argnums=3)
        self.served: weakref.WeakSet[Any] = weakref.WeakSet()  # residuals compiled beside them


@functools.lru_cache(_MOST_KEPT)
def _parts(layout: Layout, is_light: bool) -> _Parts:
    return _Parts(layout, is_light)


class Solve:
    """One solve. It has the members of `plain.Solve` that a `Watcher` needs."""

    def __init__(self, lineariser: Lineariser) -> None:
        program, context = lineariser.program, lineariser.context
        self._lineariser, self._layout, self._context = lineariser, program.layout, context
        self._parts = _parts(program.layout.of_leaves(), is_tiny(*Shape.of(program)))
        self._state = self._parts.first_state(context)
        lineariser.prepare(self._state)
        self._compile()
        self._passes, self._is_stopped = self._make_passes(), False
        self._shown: Any = None  # of the best point
        self._arrived = self._state  # as it was on arrival at the last iterate
        self.evaluations = 0

    def advance(self, iterations: int) -> None:
        """Make passes until the solve ends, or has made so many more iterations."""
        last = self.nit + iterations
        for _ in self._passes:
            if self.nit >= last:
                return

    def stop(self) -> None:
        self._is_stopped = self.status in UNDECIDED

    @property
    def nit(self) -> int:
        return int(self._state.counts.nit)

    @property
    def status(self) -> Status:
        return Status.STOPPED if self._is_stopped else Status(int(self._state.status))

    def entry(self, iterates: bool) -> History:
        row = self._parts.entry(self._context, self._arrived, self._shown.fun, iterates)
        return jax.tree.map(np.asarray, row)

    def result(self, lowest: bool = True) -> Result:
        state, shown, treedef = self._state, self._shown, self._layout.treedef
        if self._is_stopped:
            state = state._replace(status=np.int32(Status.STOPPED))
        found = self._parts.result(self._context, state, Shown(shown.fun, None, None))
        return dataclasses.replace(
            found,
            x=jax.tree.unflatten(treedef, found.x),
            jac=jax.tree.unflatten(treedef, found.jac),
            active=found.active and jax.tree.unflatten(treedef, found.active),
            residuals=shown.residuals,
            aux=shown.aux,
        )

    def _make_passes(self) -> Iterator[None]:
        parts, context, lineariser = self._parts, self._context, self._lineariser
        while self.status == Status.RUNNING:
            r, jacobian, shown, _ = lineariser.at(self._state)
            state, departure, search = parts.arrive(context, self._state, r, jacobian)
            if departure.is_best:
                self._shown = shown
            while not search.is_done:
                trial = parts.propose(context, state, departure, search)
                found = lineariser.residuals(trial.x)
                search = parts.judge(context, state, departure, search, trial, found)
            self._arrived, self._state = state, parts.leave(context, state, departure, search)
            self.evaluations += 1
            # A start that had to be moved is shown only once, where it was moved to.
            if self.evaluations > 1 or int(departure.move) != Move.RESTART:
                yield

    def _compile(self) -> None:
        """Side by side, if these residuals are new. JAX finds what it has compiled for others."""
        parts, context, state = self._parts, self._context, self._state
        (linearise, *arguments), _ = own = self._lineariser.invocations(state)
        if linearise in parts.served:
            return
        r, jacobian, shown, _ = linearise.eval_shape(*arguments)
        known = context, *parts.arrive.eval_shape(context, state, r, jacobian)
        compile_side_by_side(
            [
                own[0],
                (parts.arrive, context, state, r, jacobian),
                (parts.judge, *known, parts.propose.eval_shape(*known), r),
                (parts.propose, *known),
                (parts.leave, *known),
                (parts.result, context, state, Shown(shown.fun, None, None)),
                own[1],
            ]
        )
        parts.served.add(linearise)
