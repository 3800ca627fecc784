"""A constrained solve that is driven from Python, with the plain driver as its inner solver."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, Protocol

import jax
import numpy as np
from chex import ArrayTree
from jax import Array

from jaxcg._arrays import placement
from jaxcg._constraints import curvature, inner, outcome, rounds, survey, watching
from jaxcg._constraints.context import Context
from jaxcg._constraints.lagrangian import Terms
from jaxcg._constraints.state import Iterate, Point
from jaxcg._constraints.survey import Slopes
from jaxcg._constraints.tracing import shapes_of
from jaxcg._drivers import plain
from jaxcg._loop.counts import Counts
from jaxcg._loop.limits import MOST_ITERATIONS, Limits
from jaxcg._loop.result import Result
from jaxcg._loop.state import State
from jaxcg._loop.status import UNDECIDED, Status
from jaxcg._solve import plain_calls
from jaxcg._solve.constrained.traced import Inner, context_of
from jaxcg._solve.observers import Bar, Watcher
from jaxcg._solve.plain_calls import Call


class Problem(Protocol):
    """What answers the rounds."""

    context: Context
    outputs: Any  # the shapes of what the constraints return
    no_multipliers: Any  # a zero for each entry of those

    def slopes(self, x: ArrayTree, multipliers: Array) -> Slopes: ...

    def solver(self, terms: Terms, limits: Limits, x: ArrayTree) -> tuple[plain.Solve, bool]:
        """One for L that has yet to begin, and whether it has a preconditioner, made at x."""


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
        self._inner: Inner | None = None

    def slopes(self, x: ArrayTree, multipliers: Array) -> Slopes:
        return self._program.jit(survey.slopes_at)(self._operands, self.context, x, multipliers)

    def solver(self, terms: Terms, limits: Limits, x: ArrayTree) -> tuple[plain.Solve, bool]:
        operands = (*self._operands, *terms)
        self._inner = self._inner or Inner.of(self._program, self._settings, operands, x)
        if self._inner.is_preconditioned:
            make = self._inner.augmented.jit(curvature.inverse_hessian)
            operands = (*operands, make(operands, self.context, x))
        call = Call(self._inner.program, self._inner.settings, operands, limits)
        return plain_calls.unstarted(call, x, None, iterations=1)[0], self._inner.is_preconditioned


_begin, _watched, _review = jax.jit(rounds.begin), jax.jit(watching.watched), jax.jit(rounds.review)
_start = jax.jit(lambda context: context.start)
_with_hessian_counted = jax.jit(curvature.with_hessian_counted)
_multipliers, _entry = jax.jit(rounds.multipliers), jax.jit(outcome.entry)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _shown(function: Any, structure: Any, leaves: tuple[Any, ...], *inputs: Any) -> Result:
    return function(jax.tree.unflatten(structure, leaves), *inputs)


class Solve:
    """One solve. It has the members of `plain.Solve` that a `Watcher` needs."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._context = problem, problem.context
        self._slopes = problem.slopes(_start(self._context), problem.no_multipliers)
        self._outer = _begin(self._context, self._slopes)
        self._iterations, self._is_stopped = self._iterate(), False
        self.nit = -1  # until the start has been evaluated

    def advance(self, iterations: int) -> None:
        """Go on until the solve ends, or has made so many more iterations."""
        last = max(self.nit, 0) + iterations
        while self.nit < last and next(self._iterations, False):
            self.nit = int(self._outer.spent.nit) + self._inner.nit

    def stop(self) -> None:
        """Make no more iterations, but review the round so far."""
        self._is_stopped = True
        self.advance(MOST_ITERATIONS)

    @property
    def status(self) -> Status:
        return Status(int(self._outer.status))

    def entry(self, iterates: bool) -> Any:
        row = self._inner.entry(iterates)
        found = _entry(self._outer, self._reading(), row.step, None)
        return jax.tree.map(np.asarray, found)._replace(x=row.x)

    def result(self, lowest: bool = True) -> Result:
        """At the best point once it has ended, and else at the current one."""
        leaves, structure = jax.tree.flatten(self._problem.outputs)
        show = functools.partial(_shown, self._form(), structure, tuple(leaves), self._context)
        if self.status != Status.RUNNING:
            return show(self._outer)
        iterate, x = self._reading(), self._inner.result(lowest=False).x
        multipliers = _multipliers(self._outer, iterate.seen)
        point = Point.of(x, iterate.seen, self._problem.slopes(x, multipliers), multipliers)
        return show(self._outer, iterate, point)

    def _form(self) -> Any:
        return outcome.result_on_the_way if self.status == Status.RUNNING else outcome.result

    def _iterate(self) -> Iterator[bool]:
        """It pauses at the start of each round, and after each iteration."""
        context, state = self._context, None
        while self.status == Status.RUNNING:
            self._hand_on(state and inner.to_restart(state, self._outer), restarts=True)
            self._inner.advance(0)
            while True:
                watched = _watched(context, self._outer, self._reading())
                self._outer = self._outer._replace(round=watched)
                yield True
                if self._is_stopped or watched.is_over:
                    break
                if self._is_preconditioned and curvature.is_due(self._inner.nit):
                    self._hand_on(self._inner.state(), restarts=False)
                self._inner.advance(1)
            state = self._inner.state()
            self._review(state)

    def _hand_on(self, state: State | None, restarts: bool) -> None:
        """To a new inner solver, with the present terms and a fresh preconditioner."""
        outer = self._outer
        x, limits = outer.start if state is None else state.x, inner.limits(self._context, outer)
        self._inner, self._is_preconditioned = self._problem.solver(outer.terms, limits, x)
        if self._is_preconditioned:
            self._outer = _with_hessian_counted(outer)
        if state is None:
            self._inner.start(x, confirms=True)
        else:
            self._inner.resume(state, restarts, confirms=True)

    def _review(self, state: State) -> None:
        outer, iterate = self._outer, self._reading()
        if self._is_stopped:
            outer = outer._replace(round=outer.round.cut_off_if(np.True_))
        if outer.round.needs_survey:
            self._slopes = self._problem.slopes(state.x, _multipliers(outer, iterate.seen))
        self._outer = _review(self._context, outer, iterate, state.x, self._slopes)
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
