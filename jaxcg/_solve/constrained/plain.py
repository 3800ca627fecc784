"""A constrained solve that is driven from Python, with the plain driver as its inner solver."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import jax
import numpy as np
from chex import ArrayTree
from jax import Array

from jaxcg._arrays import placement
from jaxcg._constraints import inner, lagrangian, outcome, rounds, survey, watching
from jaxcg._constraints.context import Context, start_of
from jaxcg._constraints.lagrangian import Terms
from jaxcg._constraints.outcome import Progress
from jaxcg._constraints.sqp import hand_over, iteration
from jaxcg._constraints.sqp import state as sqp
from jaxcg._constraints.sqp.oracle import Oracle, oracle_of
from jaxcg._constraints.state import Iterate, Outer, Point
from jaxcg._constraints.survey import Slopes
from jaxcg._constraints.tracing import shapes_of
from jaxcg._drivers import plain
from jaxcg._loop.counts import Counts
from jaxcg._loop.limits import MOST_ITERATIONS, Limits
from jaxcg._loop.result import Result
from jaxcg._loop.state import State
from jaxcg._loop.status import UNDECIDED, Status
from jaxcg._objective.program import Program
from jaxcg._solve import plain_calls
from jaxcg._solve.constrained.common import begins_with_sqp, context_of
from jaxcg._solve.observers import Bar, Watcher
from jaxcg._solve.plain_calls import Call


class Problem(Protocol):
    """What answers SQP and the rounds."""

    context: Context
    outputs: Any  # the shapes of what the constraints return
    no_multipliers: Any  # a zero for each entry of those
    oracle: Oracle | None  # None if the solve is not to begin with SQP

    def slopes(self, x: ArrayTree, multipliers: Array) -> Slopes: ...

    def solver(self, terms: Terms, limits: Limits, x: ArrayTree) -> plain.Solve:
        """One for L that has yet to begin."""


def minimize(call: Call, x0: ArrayTree) -> Result:
    solve, watcher = Solve(_TracedProblem(call, x0)), Watcher.of(call.settings, Bar("it"))
    watcher.follow(solve, MOST_ITERATIONS, from_start=True)
    return dataclasses.replace(solve.result(), history=watcher.history(call.program.layout))


class _TracedProblem:
    def __init__(self, call: Call, x0: ArrayTree) -> None:
        program, settings, operands, limits = call
        sharding = placement.pinned_sharding((operands, limits, x0))
        self._operands, x0 = jax.device_put((operands, x0), sharding)
        self._program, self._settings = program, settings
        self.context = context_of(program, settings, limits, x0)
        self.outputs, values = shapes_of(program).outputs, shapes_of(program).values
        self.no_multipliers = np.zeros(values.shape, values.dtype)
        uses_sqp = begins_with_sqp(self.context, settings, values.size, program.preconditioner)
        self.oracle = oracle_of(program, self._operands) if uses_sqp else None
        self._augmented: Program | None = None

    def slopes(self, x: ArrayTree, multipliers: Array) -> Slopes:
        return self._program.jit(survey.slopes_at)(self._operands, self.context, x, multipliers)

    def solver(self, terms: Terms, limits: Limits, x: ArrayTree) -> plain.Solve:
        operands = (*self._operands, *terms)
        self._augmented = self._augmented or lagrangian.program_of(self._program, operands, x)
        call = Call(self._augmented, self._settings.inner(), operands, limits)
        return plain_calls.unstarted(call, x, None, iterations=1)[0]


_begin, _watched, _review = jax.jit(rounds.begin), jax.jit(watching.watched), jax.jit(rounds.review)
_multipliers = jax.jit(rounds.multipliers)
_progress, _sqp_point = jax.jit(Progress.of_round), jax.jit(sqp.State.point)
_entry = jax.jit(Progress.entry)


@jax.jit(static_argnums=2)
def _sqp_entry(context: Context, state: sqp.State, iterates: bool) -> Any:
    return state.progress(context).entry(context.layout.pack(state.found.x) if iterates else None)


def _repeat(is_due: Callable[[Any], Any], update: Callable[[Any], Any], state: Any) -> Any:
    while is_due(state):
        state = update(state)
    return state


_FLOW = iteration.Flow(
    repeat=_repeat, once=lambda is_due, update, state: update(state) if is_due(state) else state
)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _shown(function: Any, structure: Any, leaves: tuple[Any, ...], *inputs: Any) -> Result:
    return function(jax.tree.unflatten(structure, leaves), *inputs)


class Solve:
    """One solve. It has the members of `plain.Solve` that a `Watcher` needs."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._context = problem, problem.context
        self._sqp: sqp.State | None = None  # while that is what iterates
        if problem.oracle is None:
            self._slopes = problem.slopes(start_of(self._context), problem.no_multipliers)
            self._outer = _begin(self._context, self._slopes)
        else:
            self._sqp, self._outer, self._slopes = hand_over.begin(problem.oracle, self._context)
        self._iterations = itertools.chain(self._by_sqp(), self._by_rounds())
        self._is_stopped = False
        self.nit = -1  # until the start has been evaluated

    def advance(self, iterations: int) -> None:
        """Go on until the solve ends, or has made so many more iterations."""
        last = max(self.nit, 0) + iterations
        while self.nit < last and (nit := next(self._iterations, None)) is not None:
            self.nit = nit

    def stop(self) -> None:
        """Make no more iterations, but review those so far."""
        self._is_stopped = True
        self.advance(MOST_ITERATIONS)

    @property
    def status(self) -> Status:
        return Status(int(self._outer.status))

    def entry(self, iterates: bool) -> Any:
        if self._sqp is not None:
            return jax.device_get(_sqp_entry(self._context, self._sqp, iterates))
        row = self._inner.entry(iterates)
        found = _entry(_progress(self._outer, self._reading(), row.step), None)
        return jax.device_get(found)._replace(x=row.x)

    def result(self, lowest: bool = True) -> Result:
        """At the best point once it has ended, and else at the current one."""
        leaves, structure = jax.tree.flatten(self._problem.outputs)
        inputs = structure, tuple(leaves), self._context, self._outer
        if self.status != Status.RUNNING:
            return _shown(outcome.result, *inputs)
        return _shown(outcome.result_on_the_way, *inputs, *self._spent_and_point())

    def _spent_and_point(self) -> tuple[Counts, Point]:
        if self._sqp is not None:
            return self._sqp.counts, _sqp_point(self._sqp)
        iterate, x = self._reading(), self._inner.result(lowest=False).x
        multipliers = _multipliers(self._outer, iterate.seen)
        point = Point.of(x, iterate.seen, self._problem.slopes(x, multipliers), multipliers)
        return jax.device_get(self._outer.spent).plus(iterate.counts), point

    def _by_sqp(self) -> Iterator[int]:
        """It yields `nit` at the start, and after each iteration."""
        if self._sqp is None or (oracle := self._problem.oracle) is None:
            return
        yield 0
        while self._sqp.is_running and not self._is_stopped:
            if sqp.Phase.MEASURE.matches(self._sqp):
                self._sqp = iteration.measure(oracle, self._sqp)
            self._sqp = iteration.iterate(_FLOW, oracle, self._context, self._sqp)
            yield int(self._sqp.counts.nit)
        self._go_on_with(hand_over.end(_FLOW, oracle, self._context, self._outer, self._sqp))
        self._sqp = None

    def _by_rounds(self) -> Iterator[int]:
        """It yields `nit` at the start of each round, and after each iteration."""
        context, state = self._context, None
        while self.status == Status.RUNNING:
            outer = self._outer
            self._inner = self._problem.solver(
                outer.terms, inner.limits(context, outer), outer.start
            )
            if state is None:
                self._inner.start(outer.start, confirms=True)
            else:
                self._inner.resume(inner.to_restart(state, outer), True, confirms=True)
            self._inner.advance(0)
            while True:
                watched = _watched(context, self._outer, self._reading())
                self._outer = self._outer._replace(round=watched)
                yield int(outer.spent.nit) + self._inner.nit
                if self._is_stopped or watched.is_over:
                    break
                self._inner.advance(1)
            state = self._inner.state()
            self._review(state)

    def _review(self, state: State) -> None:
        outer, iterate = self._outer, self._reading()
        if self._is_stopped:
            outer = outer._replace(round=outer.round.cut_off_if(np.True_))
        if outer.round.needs_survey:
            self._slopes = self._problem.slopes(state.x, _multipliers(outer, iterate.seen))
        self._go_on_with(_review(self._context, outer, iterate, state.x, self._slopes))

    def _go_on_with(self, outer: Outer) -> None:
        self._outer = outer
        if self._is_stopped and self.status in UNDECIDED:
            self._outer = self._outer._replace(status=np.int32(Status.STOPPED))

    def _reading(self) -> Iterate:
        def read(path: str) -> Any:
            return self._inner.read(f"state.{path}")

        return Iterate(
            value=read("fun"),
            seen=self._inner.aux,
            gradient_norm=read("gradient_norm"),
            status=np.int32(read("status")),  # type: ignore[arg-type]
            phase=np.int32(read("cursor.phase")),  # type: ignore[arg-type]
            counts=Counts(*(np.int32(read(name)) for name in Counts._fields)),  # type: ignore[arg-type]
        )
