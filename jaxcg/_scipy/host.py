"""A user's NumPy functions, in SciPy's conventions, with differences for what is missing."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxcg._scipy.differences import CENTRAL_STEP, Differences, mapping


@dataclasses.dataclass
class HostFunctions:
    """They are called only between `lower` and `upper`, and their calls are counted."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    jac: Any
    hess: Any
    hessp: Any
    preconditioner: Any
    lower: np.ndarray
    upper: np.ndarray
    differences: Differences
    nfev: int = 0
    njev: int = 0
    nhev: int = 0
    _map: Callable[..., Any] = map
    _last_hessian: tuple[bytes, Any] | None = None

    @property
    def calls_per_gradient(self) -> int:
        """Of `fun`, with the value."""
        points = 0 if self.jac else 2 if self.differences.options.eps is None else 1
        return 1 + points * int(np.count_nonzero(self.lower < self.upper))

    @contextlib.contextmanager
    def workers_running(self) -> Iterator[None]:
        with mapping(None if self.jac else self.differences.options.workers) as self._map:
            yield

    def value(self, x: np.ndarray) -> np.ndarray:
        self.nfev += 1
        value = self.fun(x.copy(), *self.args)
        return _checked("fun", value[0] if self.jac is True else value, 1)[0]

    def evaluate(self, x: np.ndarray) -> np.ndarray:
        """The value, and after it the gradient."""
        both = np.empty(x.size + 1)
        self.njev += 1
        if self.jac is True:
            self.nfev += 1
            value, gradient = self.fun(x.copy(), *self.args)
            both[:1] = _checked("fun", value, 1)
        else:
            both[0] = self.value(x)
            if self.jac:
                gradient = self.jac(x.copy(), *self.args)
            else:
                gradient = self.differences.gradient(self._values, x, both[0])
        both[1:] = _checked("jac", gradient, x.size)
        return both

    def _gradient(self, x: np.ndarray) -> np.ndarray:
        if not callable(self.jac):
            return self.evaluate(x)[1:]
        self.njev += 1
        return _checked("jac", self.jac(x.copy(), *self.args), x.size)

    def _values(self, points: Iterator[np.ndarray]) -> np.ndarray:
        outputs = self._map(functools.partial(_call, self.fun, self.args), points)
        values = np.array([_checked("fun", output, 1)[0] for output in outputs])
        self.nfev += len(values)
        return values

    def product(self, x: np.ndarray, v: np.ndarray) -> np.ndarray:
        if callable(self.hess):
            if self._last_hessian is None or self._last_hessian[0] != x.tobytes():
                self.nhev += 1
                self._last_hessian = x.tobytes(), self.hess(x.copy(), *self.args)
            matrix = self._last_hessian[1]
            matrix = matrix if getattr(matrix, "ndim", 0) == 2 else np.atleast_2d(matrix)
            return _checked("hess", matrix @ v, x.size)
        self.nhev += 1
        if callable(self.hessp):
            return _checked("hessp", self.hessp(x.copy(), v.copy(), *self.args), x.size)
        moving = (v != 0) & (self.lower < self.upper)
        if not moving.any():
            return np.zeros_like(v)
        # Two points a multiple of v apart, around x where there is room.
        widths = np.minimum(self.upper - self.lower, 2 * self.differences.shorter)
        widths = widths[moving] / np.abs(v[moving])
        step = min(CENTRAL_STEP * max(np.abs(x).max(), 1) / np.abs(v).max(), widths.min() / 2)
        half = np.where(moving, step * v, 0)
        centre = np.clip(x, self.lower + np.abs(half), self.upper - np.abs(half))
        ahead, behind = (np.clip(centre + move, self.lower, self.upper) for move in (half, -half))
        return (self._gradient(ahead) - self._gradient(behind)) / (2 * step)

    def hessian(self, x: np.ndarray) -> np.ndarray:
        return np.array([self.product(x, unit) for unit in np.eye(x.size)])

    def precondition(self, v: np.ndarray) -> np.ndarray:
        return _checked("preconditioner", self.preconditioner(v.copy()), v.size)


def _call(fun: Callable[..., Any], args: tuple[Any, ...], x: np.ndarray) -> Any:
    return fun(x, *args)


def _checked(name: str, output: Any, size: int) -> np.ndarray:
    array = np.asarray(output)
    if array.size != size or array.dtype.kind not in "fiub":
        wanted = "one real scalar" if name == "fun" else f"{size} real numbers, like `x0`"
        raise ValueError(f"`{name}` gave {array.dtype} of shape {array.shape}; return {wanted}.")
    return array.astype(np.float64).ravel()
