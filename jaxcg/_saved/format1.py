"""Format 1: its classes, each of which builds today's state from the fields that it had."""

import collections
import importlib
import sys
import types
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcg._arrays import vectors
from jaxcg._loop import scales, state
from jaxcg._loop.initial import no_verdict
from jaxcg._methods.directions import bfgs, conjugate, diagonal, either, lbfgs, newton
from jaxcg._methods.searches import base, wolfe
from jaxcg._optax import minibatch, optimiser
from jaxcg._optax.fingerprint import UNKNOWN

# Pickles name these modules, here without "jaxcg.".
_MOVED = {
    "_state": "_loop.state",
    "_status": "_loop.status",
    "_result": "_loop.result",
    "_batch": "_multistart.batch",
    "_linear_solve": "_derivatives.linear_solve",
    "_solver": "_solve.solver",
    "_setup": "_solve.options",
    "_tracing": "_objective.tracing",
    "_methods": "_methods.factories",
    "_optax": "_optax.optimiser",
    "_minibatch": "_optax.minibatch",
    "_scale_by_cg": "_optax.scale_by_cg",
    "_directions": "_methods.directions",
    "_directions.metric": "_methods.directions.diagonal",
    "_directions.rescaling": "_methods.directions.diagonal",
    **{
        f"_directions.{name}": f"_methods.directions.{name}"
        for name in ("beta", "bfgs", "conjugate", "either", "lbfgs", "newton", "spectral")
    },
    "_searches": "_methods.searches",
    **{f"_searches.{n}": f"_methods.searches.{n}" for n in ("backtracking", "base", "wolfe")},
}
BY_FIELDS: dict[frozenset[str], Any] = {}


def _module(name: str) -> types.ModuleType:
    """The module as pickles know it: a stand-in, unless a package has taken its name."""
    module = sys.modules.setdefault(f"jaxcg.{name}", types.ModuleType(f"jaxcg.{name}"))
    for key, value in vars(importlib.import_module(f"jaxcg.{_MOVED[name]}")).items():
        if callable(value) and not key.startswith("_"):
            vars(module).setdefault(key, value)
    return module


_MODULES = {name: _module(name) for name in _MOVED}


def _former(path: str, fields: str, build: Callable[..., Any]) -> Any:
    module, name = path.rsplit(".", 1)
    members = {"__new__": lambda _, *values: build(*values)}
    former = type(name, (collections.namedtuple(name, fields),), members)
    setattr(_MODULES[module], name, former)
    BY_FIELDS[frozenset(fields.split())] = former
    return former


def _state(version: Any, *fields: Any) -> state.State:
    """The point reached stands in for the start, and the unknowns stay unweighted."""
    old = state.State(version + (state.FORMAT - 1), *fields, None, None)  # type: ignore[arg-type,call-arg]
    sized: Callable[..., Any] = scales.at_start
    for _ in range(np.ndim(version)):  # a batch of states
        sized = jax.vmap(sized)
    return old._replace(scales=sized(old.origin or old.x), verdict=no_verdict(old.fun))


def _rescaling(weights: Any, steps: Any, changes: Any, age: Any) -> conjugate.Rescaling:
    dtype = vectors.scalar_dtype(weights)
    return conjugate.Rescaling(weights, diagonal.Squares(steps, changes, age.astype(dtype)))


def _optax_state(*fields: Any) -> optimiser.OptaxState:
    made = optimiser.OptaxState._make([*fields, None])
    # Its checksum was of another kind.
    return made._replace(loss=made.loss * 0 + UNKNOWN, count=made.nit)


State = _former(
    "_state.State",
    "format x fun aux gradient_norm status nit nfev njev nhev gradient origin origin_gradient "
    "direction memory search cursor watch best history",
    _state,
)
Cursor = _former(
    "_state.Cursor",
    "phase step trials slope origin_fun origin_slope natural restart lowest_step lowest_change "
    "scale unscale",
    state.Cursor,
)
Watch = _former(
    "_state.Watch",
    "initial_fun initial_norm initial_size record_fun record_norm learned_noise rounding idle "
    "last_chance disputed",
    state.Progress,
)
Point = _former("_state.Point", "x fun gradient aux", state.Point)
History = _former("_state.History", "fun gradient_norm step nfev njev x", state.History)
Trial = _former("_searches.base.Trial", "step change slope", base.Trial)
Wolfe = _former("_searches.wolfe.WolfeState", "lower upper earlier_width refined", wolfe.WolfeState)
BFGS = _former("_directions.bfgs.BFGSMemory", "factor heading informed", bfgs.BFGSMemory)
LBFGS = _former(
    "_directions.lbfgs.LBFGSMemory",
    "steps changes inverse projection scaling slot metric",
    lbfgs.LBFGSMemory,
)
Metric = _former("_directions.metric.Metric", "step_squares change_squares age", diagonal.Squares)
Conjugate = _former(
    "_directions.conjugate.ConjugateMemory",
    "gg dd misfit since_restart quadratic_run rescaling",
    conjugate.ConjugateMemory,
)
Rescaling = _former(
    "_directions.rescaling.Rescaling", "diagonal step_squares change_squares age", _rescaling
)
Newton = _former(
    "_directions.newton.NewtonMemory", "spectral_share first_norm radius", newton.NewtonMemory
)
Either = _former("_directions.either.EitherMemory", "fixed batches", either.EitherMemory)
Pace = _former("_minibatch.Pace", "length batching squares", minibatch.Pace)
Optax = _former(
    "_optax.OptaxState", "value grad status nit nfev njev nhev loss pace solver", _optax_state
)
