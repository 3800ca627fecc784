"""The driver of a plain call: a Python loop over two programs, the pass and the objective."""

import concurrent.futures
import dataclasses
import functools
import weakref
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from chex import ArrayTree

from jaxcg._arrays import placement
from jaxcg._arrays.vectors import Vector
from jaxcg._drivers import answers
from jaxcg._drivers.answers import Answer
from jaxcg._drivers.evaluator import Evaluator, Invocation
from jaxcg._drivers.programs import Form, programs_for
from jaxcg._drivers.questions import Asking
from jaxcg._drivers.requests import BETWEEN_ITERATIONS, CONFIRMING, EVALUATING, Request, Terms
from jaxcg._loop.limits import MOST_ITERATIONS, Limits
from jaxcg._loop.result import Result
from jaxcg._loop.state import History, State
from jaxcg._loop.status import UNDECIDED, Status
from jaxcg._methods import dials
from jaxcg._methods.factories import Method

# The numbers that stand for the aux of a state that was loaded, and for that of its best point.
_LOADED, _LOADED_BEST = np.int32(0), np.int32(-1)

_compiled: weakref.WeakSet[Any] = weakref.WeakSet()


class Solve:
    """One solve, which `start` or `resume` begins. The objective is called in this thread."""

    def __init__(
        self,
        evaluator: Evaluator,
        method: Method,
        limits: Limits,
        *,
        automatic: bool,
        euclidean: bool,
        pauses: bool,
    ) -> None:
        """Only a solve that `pauses` can be advanced by a few iterations, and so be watched."""
        like, preconditioner = evaluator.layout.vector_like(), evaluator.preconditioner
        direction, numbers = dials.split(method.direction, like, automatic)
        form = Form(
            direction=direction,
            search=method.line_search,
            layout=evaluator.layout.of_leaves(),
            value_dtype=evaluator.value_dtype,
            paired=evaluator.paired,
            scaled=method.rescale and preconditioner is None,
            euclidean=euclidean,
            bounded=limits.bounds is not None,
            preconditioner=preconditioner and preconditioner.func,
            asks_preconditioner=evaluator.on_host and preconditioner is not None,
            x64=jax.enable_x64.value,
        )
        self._terms = Terms(limits=limits.with_every_test(), dials=numbers, pauses=pauses)
        self._evaluator, self._programs = evaluator, programs_for(form, self._terms)
        self._asks_values = form.search.takes_probe and bool(method.direction.wants_probe(False))
        self._sharding: Any = None  # of the inputs, if they are pinned to a device
        self._buffers: Any = None  # the carry
        self._point: Any = None  # what its request is about
        # The last point evaluated in full, the last answer, and the aux that came with that point.
        self._evaluated: Any = None
        self._answer: Any = None
        self._aux: Any = None
        self._earlier_aux: Any = None  # of the lowest point, once that is not the last one
        self._is_stopped = False
        self.evaluations = 0

    def start(self, x0: ArrayTree, confirms: bool) -> None:
        """`confirms` says whether a confirmation is likely enough to be compiled now."""
        inputs = self._terms, jax.tree.leaves(x0)
        self._compile((self._programs.begin, *inputs), confirms)
        self._buffers, self._point = self._programs.begin(*inputs)

    def resume(self, state: State, restarts: bool, confirms: bool) -> None:
        """Go on from a user's state or, if it `restarts`, begin a new solve there."""
        self._aux, self._earlier_aux = state.aux, state.best and state.best.aux
        best = state.best and state.best._replace(aux=_LOADED_BEST)
        state = state._replace(x=jax.tree.leaves(state.x), aux=_LOADED, best=best, history=None)
        inputs = self._terms, state, restarts, self._terms.dials.in_use
        self._compile((self._programs.load, *inputs), confirms)
        self._buffers, self._point, self._answer = self._programs.load(*inputs)

    def advance(self, iterations: int = MOST_ITERATIONS) -> None:
        """Make passes until the solve ends, or has made so many more iterations."""
        make_pass, confirm = map(
            self._with_host, (self._programs.make_pass, self._programs.confirm)
        )
        preconditioner, read = self._evaluator.preconditioner, self._programs.reader("request")
        last, inquiry = self.nit + iterations, None
        while True:
            request = read(self._buffers[0])
            if request == Request.END or (request in BETWEEN_ITERATIONS and self.nit >= last):
                return
            self._evaluate(request)
            told = self._point, self._answer, preconditioner
            if request in CONFIRMING:
                inquiry = inquiry or self._blank_inquiry()
                self._buffers, inquiry, self._point = confirm(*self._buffers, inquiry, *told)
            else:
                self._buffers, self._point = make_pass(*self._buffers, *told)

    def stop(self) -> None:
        """End the solve at a callback's wish, which overrides no verdict."""
        self._is_stopped = self.status in UNDECIDED

    @property
    def nit(self) -> int:
        return self.read("state.nit")

    @property
    def status(self) -> Status:
        return Status.STOPPED if self._is_stopped else Status(self.read("state.status"))

    @property
    def iterate(self) -> tuple[Vector, Answer]:
        """The one that was just reached, and what the evaluator found there."""
        return self._evaluated, self._answer

    @property
    def aux(self) -> Any:
        """Of that iterate."""
        return self._aux

    def read(self, path: str) -> Any:
        """A scalar of the carry, such as "state.fun", on the host."""
        return self._programs.reader(path)(self._buffers[0])

    def entry(self, iterates: bool) -> History:
        """The row of a history for the iterate that was just reached."""
        return History(
            fun=self.read("state.fun"),
            gradient_norm=self.read("state.gradient_norm"),
            step=self.read("state.cursor.step"),
            nfev=np.int32(self.read("state.nfev")),  # type: ignore[arg-type]
            njev=np.int32(self.read("state.njev")),  # type: ignore[arg-type]
            x=tuple(map(np.array, self._evaluated)) if iterates else None,
        )

    def result(self, lowest: bool = True) -> Result:
        """At the lowest iterate, as a solve ends; or else at the current one."""
        result = self._programs.result(self._buffers, lowest)
        is_current = self._aux is None or int(result.aux) == self.read("state.aux")
        aux = self._aux if is_current else self._earlier_aux
        return dataclasses.replace(
            result,
            x=self._tree(result.x),
            jac=self._tree(result.jac),
            active=result.active and self._tree(result.active),
            aux=aux,
            status=self._unless_stopped(result.status),
        )

    def state(self) -> State:
        """As a user holds it, but with no history."""
        state = self._programs.store(self._buffers, self._terms.dials.in_use)
        best = state.best and state.best._replace(aux=self._lowest_aux())
        status = self._unless_stopped(state.status)
        return state._replace(x=self._tree(state.x), aux=self._aux, best=best, status=status)

    def _tree(self, leaves: list[jax.Array]) -> ArrayTree:
        """The programs know only the leaves, so that renaming one compiles nothing."""
        return jax.tree.unflatten(self._evaluator.layout.treedef, leaves)

    def _evaluate(self, request: int) -> None:
        """Find what the request asks for, if anything, and keep the rest of what was found."""
        self.evaluations += request in EVALUATING
        evaluator = self._evaluator
        if request == Request.GRADIENT or request == Request.PROBE:
            self._evaluated, self._earlier_aux = self._point, self._lowest_aux()
            self._answer, self._aux = evaluator.evaluate(self._point)
        elif request == Request.VALUE:
            value = evaluator.value(self._point)
            is_pair = isinstance(value, tuple)
            self._answer = answers.with_gradient(value, self._answer) if is_pair else value
        elif request == Request.GRADIENT_INSIDE:
            inside, _ = evaluator.evaluate(self._programs.inside(self._buffers, self._point))
            self._answer = answers.with_gradient(self._answer, inside)

    def _blank_inquiry(self) -> Any:
        zeros = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), self._programs.inquiry_shapes)
        return zeros if self._sharding is None else jax.device_put(zeros, self._sharding)

    def _with_host(self, program: Any) -> Any:
        return functools.partial(program, self._evaluator) if type(program) is Asking else program

    def _lowest_aux(self) -> Any:
        """Only a search that may go uphill keeps a lowest point."""
        if self._aux is None or self._programs.form.search.monotone:
            return None
        is_current = self.read("state.best.aux") == self.read("state.aux")
        return self._aux if is_current else self._earlier_aux

    def _unless_stopped(self, status: jax.Array) -> jax.Array:
        if not self._is_stopped:
            return status
        return jax.device_put(np.int32(Status.STOPPED), self._sharding)

    def _compile(self, first: Invocation, confirms: bool) -> None:
        """Compile all that the solve is likely to call. The slowest should start first."""
        programs, preconditioner = self._programs, self._evaluator.preconditioner
        self._sharding = sharding = placement.pinned_sharding(first[1:])
        buffers, point, answer = _placed(programs.shapes, sharding)
        if self._evaluator.on_host:
            answer = np.zeros(1 + point[0].size)
        told = point, answer, preconditioner
        invocations = self._evaluator.invocations(point, self._asks_values)
        if confirms:
            inquiry = _placed(programs.inquiry_shapes, sharding)
            invocations.append((programs.confirm, *buffers, inquiry, *told))
        make_pass = programs.make_pass, *buffers, *told
        invocations += [make_pass, first, (programs.result, buffers, True)]
        # A pass that is `Asking` is no single program, and compiles its parts as it comes to them.
        if new := [i for i in invocations if type(i[0]) is not Asking and i[0] not in _compiled]:
            compile_side_by_side(new)
            _compiled.update(function for function, *_ in new)


def _placed(shapes: Any, sharding: Any) -> Any:
    return (
        jax.tree.map(lambda shape: shape.update(sharding=sharding), shapes) if sharding else shapes
    )


def compile_side_by_side(invocations: Sequence[Invocation]) -> None:
    """Compile the programs, so that calling them later finds the work done.

    They are traced in this thread, to which JAX's configuration contexts are local.
    """
    pool = concurrent.futures.ThreadPoolExecutor(len(invocations))
    try:
        for job in [pool.submit(function.lower(*args).compile) for function, *args in invocations]:
            job.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
