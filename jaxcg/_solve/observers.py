"""Watching a solve. Callbacks and progress bars are the only ways from a loop to the host."""

import dataclasses
import threading
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._arrays import vectors
from jaxcg._arrays.layout import Layout
from jaxcg._loop.result import Result, largest_gradient
from jaxcg._loop.state import History
from jaxcg._loop.status import Status

Callback = Callable[[Result], Any]

# Past the first few, only one iteration in so many leaves the device for the bar.
_STRIDE = 16
# Devices report from their own threads.
_ADDING = threading.Lock()


def _asks_to_stop(callback: Callback, result: Result) -> bool:
    try:
        answer = np.asarray(callback(jax.tree.map(np.asarray, result)))
    except StopIteration:
        return True
    # Only True stops, not whatever a lambda that logs happens to return.
    return bool(answer.dtype == bool and np.all(answer))


def _is_shown(nit: Any) -> Any:
    return (nit < _STRIDE) | (nit % _STRIDE == 0)


def call_back(callback: Callback, result: Result, active: Array) -> Array:
    """Show `result` to the callback if `active`, and return whether it asked to stop."""

    def on_host(result: Result, active: Array) -> np.bool_:
        return np.bool_(active and _asks_to_stop(callback, result))  # vmap runs both branches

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

    def add(self, more: Any) -> None:
        with _ADDING:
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
            self.close()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None


def show_progress(bar: Bar, result: Result, stepped: Array, stopped: Array) -> None:
    finished = stopped | (result.status != int(Status.RUNNING))
    due = finished | (stepped & _is_shown(result.nit))

    def on_host(due: Array, nit: Array, finished: Array, figures: dict[str, Array]) -> None:
        if due:
            bar.show(nit, finished, **figures)

    def report() -> None:
        gradient = result.jac
        if result.active is not None:
            gradient = jax.tree.map(_unless_held, gradient, result.active)
        norm = vectors.max_norm(tuple(jax.tree.leaves(gradient)))
        jax.debug.callback(on_host, due, result.nit, finished, _figures(result, norm))

    jax.lax.cond(due, report, lambda: None)


def _figures(result: Result, norm: Any) -> dict[str, Any]:
    """Under constraints the gradient of f says little."""
    if result.violation is None:
        return {"f": result.fun, "max|g|": norm}
    return {"f": result.fun, "violation": result.violation}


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


class Solve(Protocol):
    """A solve under either plain driver."""

    @property
    def nit(self) -> int: ...

    @property
    def status(self) -> Status: ...

    def advance(self, iterations: int) -> None: ...

    def stop(self) -> None: ...

    def entry(self, iterates: bool) -> History: ...

    def result(self, lowest: bool) -> Result: ...


@dataclasses.dataclass
class Watcher:
    """The history, callback and bar of a solve that is driven from Python. It compiles nothing."""

    records: bool
    iterates: bool
    callback: Callback | None
    bar: Bar | None
    _rows: list[History] = dataclasses.field(default_factory=list)

    @classmethod
    def of(cls, settings: Any, bar: Bar) -> "Watcher":
        return cls(
            records=bool(settings.history_rows),
            iterates=settings.iterates,
            callback=settings.callback,
            bar=bar if settings.progress else None,
        )

    def follow(self, solve: Solve, iterations: int, from_start: bool) -> None:
        """Advance the solve by so many iterations, and look at each."""
        if not self.records and self.bar is None and self.callback is None:
            return solve.advance(iterations)
        try:
            if from_start:
                solve.advance(0)
                self._record(solve)
                self._show(solve, stepped=False)
            last = solve.nit + iterations
            while solve.status == Status.RUNNING and solve.nit < last:
                self._iterate(solve)
        except BaseException:
            if self.bar is not None:
                self.bar.close()
            raise

    def history(self, layout: Layout | None = None) -> History | None:
        """The rows that it has seen, as NumPy's arrays. With a layout, iterates are pytrees."""
        if not self._rows:
            return None
        history = jax.tree.map(lambda *column: np.array(column), *self._rows)
        if layout is None or history.x is None:
            return history
        return history._replace(x=layout.unpack_rows(history.x))

    def _iterate(self, solve: Solve) -> None:
        before = solve.nit
        solve.advance(1)
        if stepped := solve.nit > before:
            self._record(solve)
            callback = self.callback
            if callback is not None and _asks_to_stop(callback, solve.result(lowest=False)):
                solve.stop()
        self._show(solve, stepped)

    def _show(self, solve: Solve, stepped: bool) -> None:
        if self.bar is None:
            return
        finished = solve.status != Status.RUNNING
        if finished or (stepped and _is_shown(solve.nit)):
            shown = solve.result(lowest=False)
            self.bar.show(shown.nit, finished, **_figures(shown, largest_gradient(shown)))

    def _record(self, solve: Solve) -> None:
        if self.records:
            self._rows.append(solve.entry(self.iterates))
