"""The solver's passes, made one at a time by the host, which evaluates each trial point itself."""

import dataclasses
import functools
import math
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._arrays.box import VectorBox
from jaxcg._arrays.layout import Layout
from jaxcg._arrays.scalar_packing import Packed, ScalarPacker
from jaxcg._arrays.vectors import LinearMap, Vector, matmul
from jaxcg._confirm.confirmation import Inquiry
from jaxcg._loop import confirming
from jaxcg._loop.context import Loop
from jaxcg._loop.judging import arrive, judge, trial_point
from jaxcg._loop.limits import Limits
from jaxcg._loop.loop import choose, prepare
from jaxcg._loop.outcome import final_result
from jaxcg._loop.result import Result
from jaxcg._loop.state import State
from jaxcg._loop.status import Status
from jaxcg._methods.directions.newton import NewtonSpectral
from jaxcg._objective.outputs import Evaluation
from jaxcg._scipy.host import HostFunctions
from jaxcg._scipy.splitting import ask, split
from jaxcg._solve.options import Settings

_MOST_COMPILED = 32


@dataclasses.dataclass(frozen=True)
class _HostObjective:
    """The solver's view of functions that only the host can call."""

    like: Array
    preconditioned: bool
    dense: bool  # whether the Hessian is wanted whole

    work = math.inf
    shapes = Evaluation(jax.ShapeDtypeStruct((), np.float64), None, None)  # type: ignore[arg-type]

    @property
    def layout(self) -> Layout:
        return Layout.of(self.like)

    @property
    def preconditioner(self) -> LinearMap | None:
        return (lambda v: (ask("precondition", v[0].shape, *v),)) if self.preconditioned else None

    def value(self, x: Vector) -> Array:
        return ask("value", (), *x)

    def evaluate(self, x: Vector) -> Evaluation:
        raise AssertionError("the host evaluates between passes")

    def hessian(self, x: Vector) -> LinearMap:
        if not self.dense:
            return lambda v: (ask("product", v[0].shape, *x, *v),)
        matrix = ask("hessian", 2 * self.like.shape, *x)
        return lambda v: (matmul(matrix, v[0]),)


class _Carry(NamedTuple):
    state: State
    inquiry: Inquiry
    limits: Limits
    trial: Vector


class _Programs:
    """What is compiled for some settings and shapes. New functions need no new compilation."""

    def __init__(self, settings: Settings, preconditioned: bool) -> None:
        self._settings, self._preconditioned = settings, preconditioned
        self.begin, self.end = jax.jit(self._begin), jax.jit(self._end)
        self.step: Callable[..., Any] | None = None

    def _loop(self, limits: Limits, x: Array) -> Loop:
        direction = self._settings.method and self._settings.method.direction
        dense = isinstance(direction, NewtonSpectral) and direction.is_dense(
            x.size, self._preconditioned
        )
        return self._settings.loop(_HostObjective(x, self._preconditioned, dense), limits, (x,))

    def _begin(self, limits: Limits, x0: Array, factor: Array | None) -> Packed:
        limits = jax.tree.map(lambda limit: jnp.asarray(limit, _plain_dtype(limit)), limits)
        loop = self._loop(limits, x0)
        state = self._settings.blank(loop, (x0,))
        if factor is not None:
            memory = loop.direction.adopt(state.memory, factor, jnp.zeros_like(x0))
            state = state._replace(
                memory=memory, verdict=state.verdict._replace(warm=jnp.array(True))
            )
        carry = _Carry(state, confirming.blank(loop, state), limits, state.x)
        self._packer = ScalarPacker(carry, enabled=True)
        return jax.tree.map(jnp.copy, self._packer.pack(carry))

    def make_pass(self, packed: Packed, found: Array) -> tuple[Packed, Array]:
        """From the value and gradient at the trial point, to a report with the next one."""
        state, inquiry, limits, trial = self._packer.unpack(packed)
        loop = self._loop(limits, trial[0])
        state = judge(loop, *arrive(loop, state, trial, Evaluation(found[0], None, (found[1:],))))
        state, inquiry = prepare(loop, state, inquiry)
        state = choose(loop, state)
        trial = trial_point(loop, state)
        report = jnp.concatenate([jnp.stack([state.status, state.nit]).astype(float), *trial])
        return self._packer.pack(_Carry(state, inquiry, limits, trial)), report

    def _end(self, packed: Packed, status: Array) -> tuple[Result, Any]:
        state, _, limits, trial = self._packer.unpack(packed)
        state = state._replace(status=status)
        curvature = state.memory, state.scales.weights, state.cursor.scale
        return final_result(state, self._loop(limits, trial[0])), curvature


def _plain_dtype(limit: Array) -> Any:
    return np.int32 if jnp.issubdtype(limit.dtype, jnp.integer) else np.float64


@functools.lru_cache(_MOST_COMPILED)
def _programs(settings: Settings, preconditioned: bool, shapes: Any) -> _Programs:
    return _Programs(settings, preconditioned)


@functools.cache
def _first_process() -> int:
    return os.getpid()


class Passes:
    """One solve. The user's functions run in this thread, under the caller's own settings."""

    def __init__(
        self, settings: Settings, limits: Limits, host: HostFunctions, x0: np.ndarray, factor: Any
    ) -> None:
        if _first_process() != os.getpid():
            raise RuntimeError(
                "This process was forked after JAX had started, and JAX would hang in it. Make the "
                'pool with multiprocessing.get_context("spawn") or "forkserver".'
            )
        self._host, self._x64 = host, jnp.result_type(float) == np.float64
        self.status, self.nit, self.trial = Status.RUNNING, 0, x0
        shapes = x0.size, jax.tree.structure(limits), tuple(map(np.shape, jax.tree.leaves(limits)))
        self._programs = programs = _programs(settings, host.preconditioner is not None, shapes)
        with jax.enable_x64(True):
            self._packed = programs.begin(limits, x0, factor)
            if programs.step is None:
                programs.step = split(programs.make_pass, self._packed, np.zeros(x0.size + 1))
        self._step = programs.step

    def make_pass(self) -> tuple[np.ndarray, float, np.ndarray]:
        """Evaluate the trial point and choose the next. Gives x, f and g of the one evaluated."""
        x, found = self.trial, self._host.evaluate(self.trial)
        undefined = np.isfinite(found[0]) and np.isnan(found[1:]).any()
        if undefined and np.any((inside := self._just_inside(x)) != x):  # see `bent_lines.evaluate`
            found[1:] = self._host.evaluate(inside)[1:]
        with jax.enable_x64(True):
            self._packed, report = self._step(self._answer, self._packed, found)
        report = np.asarray(report)
        self.status, self.nit, self.trial = Status(int(report[0])), int(report[1]), report[2:]
        return x, float(found[0]), found[1:]

    def _just_inside(self, x: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            lower, upper, at = ((jnp.asarray(a),) for a in (self._host.lower, self._host.upper, x))
            return np.asarray(VectorBox(lower, upper).just_inside(at)[0])

    def _answer(self, name: str, *arrays: Array) -> np.ndarray:
        with jax.enable_x64(self._x64):
            return getattr(self._host, name)(*map(np.asarray, arrays))

    def end(self, status: Status) -> tuple[Result, Any]:
        """The result with this status, and the method's memory, weights and scale of f."""
        with jax.enable_x64(True):
            return jax.device_get(self._programs.end(self._packed, np.int32(status)))
