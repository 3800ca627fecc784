"""The options that every front door shares: checked once, then split for `jit`."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree

from jaxcg._arrays import control, vectors
from jaxcg._arrays.box import VectorBox
from jaxcg._arrays.layout import Layout
from jaxcg._arrays.vectors import Vector
from jaxcg._checks import check_count, check_function, check_traced, refuse_unknown
from jaxcg._constraints.kinds import Range
from jaxcg._constraints.tracing import with_constraints
from jaxcg._derivatives.linear_solve import Implicit
from jaxcg._drivers.traced import Loop
from jaxcg._loop import history as histories
from jaxcg._loop.context import Context
from jaxcg._loop.initial import starting_state
from jaxcg._loop.limits import MOST_ITERATIONS, Limits
from jaxcg._loop.state import State
from jaxcg._methods import auto, factories
from jaxcg._methods.factories import Method
from jaxcg._objective import precision
from jaxcg._objective.objective import TracedObjective
from jaxcg._objective.program import Operands, Program
from jaxcg._objective.tracing import Functions, trace
from jaxcg._solve import observers, spelling
from jaxcg._solve.bounds import check_unambiguous, sides_of
from jaxcg._solve.inputs import clean_arguments, clean_parameters
from jaxcg._solve.own_rules import as_of_now

_DEFAULT_MAXITER = 20_000


def _usual_gtol(x: ArrayTree) -> float:
    """What the least precise leaf can usually reach on a problem of unit scale."""
    eps = vectors.coarsest_eps(jax.tree.leaves(x))
    return 1e-6 if eps < 1e-10 else 1e-4 if eps < 1e-5 else 8 * eps


@dataclasses.dataclass(frozen=True)
class Settings:
    """The options that shape the compiled program."""

    method: Method | None
    euclidean: bool = False
    history_rows: int = 0
    iterates: bool = False
    callback: observers.Callback | None = None
    progress: bool = False
    derivative: Implicit = dataclasses.field(default_factory=Implicit)
    tuning: spelling.Tuning = ()  # for what "auto" chooses
    is_inner: bool = False  # whether it is one of the rounds of a constrained solve

    @property
    def has_observer(self) -> bool:
        return self.callback is not None or self.progress

    def inner(self) -> "Settings":
        return Settings(self.method, euclidean=self.euclidean, tuning=self.tuning, is_inner=True)

    def method_for(
        self, layout: Layout, like: Vector, work: float, memory: Any, bounded: bool
    ) -> Method:
        """The method for such unknowns, if a value takes so many operations."""
        # A penalty makes even a cheap objective ill-conditioned, and worth what a dear one gets.
        work = math.inf if self.is_inner else work
        method = self.method or spelling.tuned(
            auto.choose(layout, like, work, memory, bounded), self.tuning
        )
        return dataclasses.replace(method, direction=method.direction.fitted(layout, like, work))

    def loop(
        self, objective: TracedObjective, limits: Limits, like: Vector, memory: Any = None
    ) -> Loop:
        layout = objective.layout
        method = self.method_for(layout, like, objective.work, memory, limits.bounds is not None)
        context = Context(
            direction=method.direction,
            search=method.line_search,
            limits=limits,
            layout=layout,
            box=limits.bounds and VectorBox.of(layout, limits.bounds, like),
            value_shape=objective.shapes.fun,
            paired=objective.shapes.gradient is not None,
            hessian=objective.hessian,
            preconditioner=objective.preconditioner,
            scaled=method.rescale and objective.preconditioner is None,
            euclidean=self.euclidean,
        )
        return Loop(context, objective, observers.observer(self.callback, self.progress))

    def blank(self, loop: Loop, x: Vector) -> State:
        """A state whose next pass evaluates `x`."""
        state = starting_state(loop.context, x, loop.objective.shapes)
        state = control.varying(control.varying_axes(x), state)
        if not self.history_rows:
            return state
        row = histories.entry(state, self.iterates)
        return state._replace(history=histories.blank(row, self.history_rows))


class Setup(NamedTuple):
    """A problem and the options for solving it."""

    functions: Functions
    settings: Settings
    gtol: Any
    grtol: Any
    maxiter: Any
    ftol: Any = None
    maxfev: Any = None
    bounds: Any = None
    constraints: tuple[Range, ...] = ()

    def current_settings(self) -> Settings:
        return dataclasses.replace(self.settings, method=as_of_now(self.settings.method))

    def start(self, x0: Any, name: str = "x0") -> ArrayTree:
        check_unambiguous(self.bounds, x0)
        return clean_parameters(x0, name)

    def trace(self, x: ArrayTree, args: Any) -> tuple[Program, Operands]:
        args = clean_arguments(args)
        with precision.full_unless_chosen():
            traced = trace(self.functions, x, args)
            return (
                with_constraints(*traced, self.constraints, x, args) if self.constraints else traced
            )

    def limits(self, x: ArrayTree) -> Limits:
        limits = Limits(self.gtol, self.grtol, self.maxiter, self.ftol, self.maxfev)
        limits = limits._replace(bounds=sides_of(self.bounds, x))
        if self.gtol is None and (isinstance(self.grtol, jax.core.Tracer) or self.grtol > 0):
            return limits._replace(gtol=0.0, gtol_at_floor=_usual_gtol(x))
        return limits


def set_up(
    fun: Any, *, method: Any = factories.AUTO, tol: Any = None, options: Any = None, **keywords: Any
) -> Setup:
    """Check the options of `minimize`, in either spelling."""
    refuse_unknown(keywords.keys() - (_checked.__kwdefaults__ or {}).keys(), "minimize")
    keywords, tuning = spelling.merged(keywords, tol, options)
    return _checked(fun, spelling.method_for(method, tuning), tuning, **keywords)


def _checked(
    fun: Any,
    chosen: Method | None,
    tuning: spelling.Tuning,
    *,
    bounds: Any = None,
    gtol: Any = None,
    grtol: Any = 0.0,
    norm: Any = math.inf,
    maxiter: Any = None,
    ftol: Any = None,
    maxfev: Any = None,
    jac: Any = None,
    has_aux: bool = False,
    history: bool | str = False,
    callback: observers.Callback | None = None,
    progress: bool = False,
    derivative: Implicit | None = None,
) -> Setup:
    if not callable(fun):
        raise TypeError(f"`fun` is a {type(fun).__name__}; pass a function fun(x, *args).")
    if not isinstance(jac, bool):
        check_function("jac", jac, "jac(x, *args), or True, or None to use jax.grad")
    callback = check_function("callback", callback, "callback(result)")
    if norm not in (2, math.inf):
        raise ValueError(f"`norm` is {norm!r}; pass jnp.inf or 2.")
    if history not in (False, True, "iterates"):
        raise ValueError(f'`history` is {history!r}; pass False, True or "iterates".')
    if not isinstance(derivative, Implicit | None):
        raise TypeError(f"`derivative` is {derivative!r}; pass jaxcg.Implicit(...).")
    if history and isinstance(maxiter, jax.core.Tracer):
        raise TypeError("With `history`, `maxiter` sets the size of arrays; pass a Python int.")
    maxiter = _DEFAULT_MAXITER if maxiter is None else _count("maxiter", maxiter, 0)

    preconditioner = None if chosen is None else chosen.preconditioner
    settings = Settings(
        # The preconditioner is traced with the objective.
        chosen and dataclasses.replace(chosen, preconditioner=None),
        bool(norm == 2),
        maxiter + 1 if history else 0,
        history == "iterates",
        callback,
        bool(progress),
        derivative or Implicit(),
        tuning,
    )
    return Setup(
        Functions(fun, jac, bool(has_aux), preconditioner),
        settings,
        None if gtol is None else _tolerance("gtol", gtol),
        _tolerance("grtol", grtol),
        maxiter,
        None if ftol is None else _tolerance("ftol", ftol),
        None if maxfev is None else _count("maxfev", maxfev, 1),
        list(bounds) if isinstance(bounds, Iterator) else bounds,
    )


def _count(name: str, value: Any, least: int) -> Any:
    if isinstance(value, jax.core.Tracer):
        return jnp.int32(value)
    return (
        MOST_ITERATIONS
        if value == math.inf
        else min(check_count(name, value, least), MOST_ITERATIONS)
    )


def _tolerance(name: str, value: Any) -> Any:
    return check_traced(name, value, 0, math.inf)
