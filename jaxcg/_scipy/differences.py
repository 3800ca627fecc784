"""A gradient from values of a NumPy function, with a step that suits each unknown."""

import contextlib
import multiprocessing
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcg._checks import check_count

CENTRAL_STEP = np.finfo(np.float64).eps ** (1 / 3)
# A step should be this share of the length over which curvature alone would double f.
_SHARE_OF_LENGTH = 1e-4
# One that is so many times longer is tried again, this often at most.
_COARSE, _MOST_TRIES = 30, 4
# f may be near zero by chance, so it counts as this share of the largest seen, at least.
_LEAST_SHARE = 1e-6
# A second difference below this share of f, which a shorter step does not shrink, is noise.
_MOST_NOISE = 1e-2

Values = Callable[[Iterator[np.ndarray]], np.ndarray]


class Options(NamedTuple):
    """SciPy's."""

    eps: Any = None  # an absolute step, for forward differences
    finite_diff_rel_step: Any = None
    workers: Any = None  # a function like `map`, or a number of processes


class Differences:
    """No point is outside the bounds. SciPy's step is kept unless f shows it to be too long."""

    def __init__(self, options: Options, lower: np.ndarray, upper: np.ndarray):
        self.options, self.lower, self.upper = options, lower, upper
        self.shorter = np.full(lower.shape, np.inf)  # the steps of unknowns found to be small
        self._noisy, self._largest = np.zeros(lower.shape, bool), 0.0

    def jacobian(self, values: Values, x: np.ndarray, value: np.ndarray) -> np.ndarray:
        """Of a function with many values, by the steps that suit f."""
        return self._parabolas(values, x, value, self._steps(x), self.lower < self.upper)[0].T

    def _steps(self, x: np.ndarray) -> np.ndarray:
        eps, share, _ = self.options
        usual = (CENTRAL_STEP if share is None else share) * np.maximum(np.abs(x), 1)
        step = np.abs(np.broadcast_to(usual if eps is None else eps, x.shape))
        step = np.minimum(step, np.maximum(self.shorter, CENTRAL_STEP * np.abs(x)))
        # A step that rounding would lose is no step.
        return np.where(x + step == x, usual, step)

    def gradient(self, values: Values, x: np.ndarray, value: float) -> np.ndarray:
        (eps, share, _), step = self.options, self._steps(x)
        slopes, bends = self._parabolas(values, x, value, step, self.lower < self.upper)
        if eps is not None or share is not None or not np.isfinite(value):
            return slopes
        self._largest = max(self._largest, abs(value))
        size, small = max(abs(value), _LEAST_SHARE * self._largest), np.isfinite(self.shorter)

        def suitable() -> np.ndarray:
            with np.errstate(all="ignore"):
                lengths = np.where(np.isfinite(bends), np.sqrt(size / np.abs(bends)), step)
            return np.maximum(_SHARE_OF_LENGTH * lengths, CENTRAL_STEP * np.abs(x))

        for _ in range(_MOST_TRIES):
            finer = suitable()
            coarse = (_COARSE * finer < step) & (finer > 0) & ~self._noisy
            if not coarse.any():
                break
            new_slopes, new_bends = self._parabolas(values, x, value, finer, coarse)
            with np.errstate(all="ignore"):
                before, after = np.abs(bends) * step**2, np.abs(new_bends) * finer**2
            self._noisy |= coarse & (10 * after > before) & (before < _MOST_NOISE * size)
            taken = coarse & ~self._noisy
            slopes, bends, step = np.where(
                taken, [new_slopes, new_bends, finer], [slopes, bends, step]
            )
            small |= taken
        finer = suitable()
        self.shorter = np.where(small & (finer > 0), np.minimum(finer, _COARSE * step), np.inf)
        return slopes

    def _parabolas(
        self, values: Values, x: np.ndarray, value: Any, step: np.ndarray, wanted: np.ndarray
    ) -> np.ndarray:
        """The slope and half the curvature along each unknown that is wanted; else zeros."""
        forward = self.options.eps is not None
        if forward:
            moves = self._with_room(x, step)[None]
        else:  # central, or two steps to the side that has room
            aside = self._with_room(x, 2 * step)
            central = np.minimum(self.upper - x, x - self.lower) >= step
            moves = np.where(central, [step, -step], [aside / 2, aside])
        ends = np.clip(x + moves, self.lower, self.upper)
        free = np.flatnonzero(np.all(ends != x, 0) & wanted)
        places = np.arange(x.size)
        found = values(np.where(places == i, end, x) for i in free for end in ends[:, i])
        shape = np.shape(value)
        moves = (ends - x)[:, free].reshape(len(ends), len(free), *len(shape) * [1])
        parabolas = np.zeros((2, x.size, *shape))
        with np.errstate(all="ignore"):
            slopes = (found.reshape(len(free), len(moves), *shape).swapaxes(0, 1) - value) / moves
            bends = (
                np.zeros_like(slopes[0])
                if forward
                else (slopes[1] - slopes[0]) / (moves[1] - moves[0])
            )
            parabolas[:, free] = slopes[0] - bends * moves[0], bends
        return parabolas

    def _with_room(self, x: np.ndarray, length: np.ndarray) -> np.ndarray:
        """Moves of this length: up if there is room, and else as far as fits to the wider side."""
        above, below = self.upper - x, x - self.lower
        upwards = (above >= length) | (above >= below)
        return np.where(upwards, np.minimum(length, above), -np.minimum(length, below))


@contextlib.contextmanager
def mapping(workers: Any) -> Iterator[Callable[..., Any]]:
    """`map`, by these workers. A function that uses JAX would hang in a fork, so it stays here."""
    if workers in (None, 1) or callable(workers):
        yield workers if callable(workers) else map
        return
    count = None if workers == -1 else check_count("workers", workers, 1)
    with contextlib.ExitStack() as stack:
        chosen: list[Callable[..., Any]] = []

        def apply(function: Callable[[Any], Any], points: Iterator[Any]) -> list[Any]:
            first = []
            if not chosen and (point := next(points, None)) is not None:
                try:
                    with jax.transfer_guard("disallow_explicit"):
                        first = [function(point.copy())]
                    chosen.append(stack.enter_context(multiprocessing.Pool(count)).map)
                except jax.errors.JaxRuntimeError:
                    first = [function(point)]
                    chosen.append(map)
            return [*first, *(chosen or [map])[0](function, points)]

        yield apply
