"""Callbacks and progress bars: the only ways from the compiled loop to the host."""

import dataclasses
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._arrays import vectors
from jaxcg._loop.result import Result
from jaxcg._loop.status import Status

Callback = Callable[[Result], Any]

# Past the first few, only one iteration in so many leaves the device for the bar.
_STRIDE = 16


def call_back(callback: Callback, result: Result, active: Array) -> Array:
    """Show `result` to the callback if `active`, and return whether it asked to stop."""

    def on_host(result: Result, active: Array) -> np.bool_:
        if not active:  # under vmap both branches run
            return np.False_
        try:
            answer = callback(jax.tree.map(np.asarray, result))
        except StopIteration:
            return np.True_
        # Only True stops, not whatever a lambda that logs happens to return.
        return np.bool_(np.asarray(answer).dtype == bool and np.all(answer))

    def ask() -> Array:
        shape = jax.ShapeDtypeStruct((), bool)
        return jax.pure_callback(on_host, shape, result, active, vmap_method="sequential")

    return jax.lax.cond(active, ask, lambda: jnp.array(False))


@dataclasses.dataclass(eq=False)
class Bar:
    """A tqdm bar that opens with a solve's first report and closes with its last."""

    unit: str
    total: int | None = None
    _bar: Any = None
    _lock: threading.Lock = dataclasses.field(default_factory=threading.Lock)

    def add(self, more: Any) -> None:
        with self._lock:  # devices report from their own threads
            count = int(more) + (0 if self._bar is None else self._bar.n)
            self.show(count, self.total is not None and count >= self.total)

    def show(self, count: Any, finished: Any, **figures: Any) -> None:
        from tqdm.auto import tqdm

        if self._bar is None:
            self._bar = tqdm(total=self.total, unit=self.unit, desc="jaxcg")
        text = ", ".join(f"{name}={float(figure):.6g}" for name, figure in figures.items())
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.update(max(int(count) - self._bar.n, 0))
        if finished:
            self._bar.close()
            self._bar = None


def show_progress(bar: Bar, result: Result, stepped: Array, stopped: Array) -> None:
    finished = stopped | (result.status != int(Status.RUNNING))
    due = finished | (stepped & ((result.nit < _STRIDE) | (result.nit % _STRIDE == 0)))

    def on_host(due: Array, nit: Array, finished: Array, fun: Array, norm: Array) -> None:
        if due:
            bar.show(nit, finished, **{"f": fun, "max|g|": norm})

    def report() -> None:
        gradient = result.jac
        if result.active is not None:
            gradient = jax.tree.map(_unless_held, gradient, result.active)
        norm = vectors.max_norm(tuple(jax.tree.leaves(gradient)))
        jax.debug.callback(on_host, due, result.nit, finished, result.fun, norm)

    jax.lax.cond(due, report, lambda: None)


def _unless_held(gradient: Array, side: Array) -> Array:
    return jnp.where(side.astype(gradient.dtype) * gradient < 0, 0, gradient)


def count_finished(total: int, share: int) -> Callable[[Array, Array], None]:
    """A bar over the starts of a multistart, to which each device reports its `share`."""
    bar, stride = Bar("start", total), max(share // 100, 1)

    def report(before: Array, after: Array) -> None:
        shown, due = (jnp.where(n < share, n // stride * stride, n) for n in (before, after))
        jax.lax.cond(due > shown, lambda: jax.debug.callback(bar.add, due - shown), lambda: None)

    return report


def observer(callback: Callback | None, progress: bool) -> Callable[[Result, Array], Array] | None:
    """What the loop calls after each pass; None, and so no cost, if nobody is watching."""
    if callback is None and not progress:
        return None
    bar = Bar("it")

    def observe(result: Result, stepped: Array) -> Array:
        stop = jnp.array(False) if callback is None else call_back(callback, result, stepped)
        if progress:
            show_progress(bar, result, stepped, stop)
        return stop

    return observe
