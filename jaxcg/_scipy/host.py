"""A user's NumPy functions, in SciPy's conventions, with differences for what is missing."""

import contextlib
import dataclasses
import functools
import multiprocessing
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxcg._checks import check_count

_CENTRAL_STEP = np.finfo(np.float64).eps ** (1 / 3)


class Differences(NamedTuple):
    """SciPy's options for a gradient by differences."""

    eps: Any = None  # an absolute step, for forward differences
    finite_diff_rel_step: Any = None
    workers: Any = None  # a function like `map`, or a number of processes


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
    _last_hessian: tuple[bytes, Any] | None = None

    @property
    def calls_per_gradient(self) -> int:
        """Of `fun`, with the value."""
        points = 0 if self.jac else 2 if self.differences.eps is None else 1
        return 1 + points * int(np.count_nonzero(self.lower < self.upper))

    @contextlib.contextmanager
    def workers_running(self) -> Iterator[None]:
        workers = self.differences.workers
        with contextlib.ExitStack() as stack:
            if self.jac or workers in (None, 1):
                workers = map
            elif not callable(workers):
                count = None if workers == -1 else check_count("workers", workers, 1)
                workers = stack.enter_context(multiprocessing.Pool(count)).map
            self.differences = self.differences._replace(workers=workers)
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
            gradient = self.jac(x.copy(), *self.args) if self.jac else self._differenced(x, both[0])
        both[1:] = _checked("jac", gradient, x.size)
        return both

    def _gradient(self, x: np.ndarray) -> np.ndarray:
        if not callable(self.jac):
            return self.evaluate(x)[1:]
        self.njev += 1
        return _checked("jac", self.jac(x.copy(), *self.args), x.size)

    def _differenced(self, x: np.ndarray, value: float) -> np.ndarray:
        eps, share, workers = self.differences
        wanted = (_CENTRAL_STEP if share is None else share) * np.maximum(np.abs(x), 1)
        step = np.abs(np.broadcast_to(wanted if eps is None else eps, x.shape))
        # A step that rounding would lose is no step.
        step = np.where(x + step == x, wanted, step)
        above, below = self.upper - x, x - self.lower
        if eps is None:  # central, or two steps to the side that has room
            aside = self._with_room(x, 2 * step)
            central = np.minimum(above, below) >= step
            moves = np.where(central, [step, -step], [aside / 2, aside])
        else:
            moves = self._with_room(x, step)[None]
        ends = np.clip(x + moves, self.lower, self.upper)
        free = np.flatnonzero(np.all(ends != x, 0))

        def points() -> Iterator[np.ndarray]:
            for index in free:
                for end in ends[:, index]:
                    yield np.where(np.arange(x.size) == index, end, x)

        outputs = workers(functools.partial(_call, self.fun, self.args), points())
        values = np.array([_checked("fun", output, 1)[0] for output in outputs])
        self.nfev += len(values)
        moves, gradient = (ends - x)[:, free], np.zeros_like(x)
        with np.errstate(all="ignore"):
            slopes = (values.reshape(len(free), len(moves)).T - value) / moves
            bend = 0 if eps is not None else (slopes[1] - slopes[0]) / (moves[1] - moves[0])
            gradient[free] = slopes[0] - bend * moves[0]
        return gradient

    def _with_room(self, x: np.ndarray, length: np.ndarray) -> np.ndarray:
        """Moves of this length: up if there is room, and else as far as fits to the wider side."""
        above, below = self.upper - x, x - self.lower
        upwards = (above >= length) | (above >= below)
        return np.where(upwards, np.minimum(length, above), -np.minimum(length, below))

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
        widths = (self.upper - self.lower)[moving] / np.abs(v[moving])
        step = min(_CENTRAL_STEP * max(np.abs(x).max(), 1) / np.abs(v).max(), widths.min() / 2)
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
