"""A confirmation at a given point of a NumPy function, with no solve around it."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from jaxcg._arrays.box import VectorBox
from jaxcg._confirm import confirmation
from jaxcg._confirm.candidate import Candidate, Sample
from jaxcg._confirm.confirmation import Answer, Inquiry, Kind, Record


@functools.partial(jax.jit, static_argnums=(0, 1))
def _call(function, eps, at, *more):
    return function(at._replace(eps=eps), *more)


class Asked(NamedTuple):
    answer: Answer
    inquiry: Inquiry
    points: np.ndarray  # that were evaluated

    @property
    def kind(self):
        return Kind(int(self.answer.kind))

    @property
    def step(self):
        return self.answer.step[0]


def ask(both, x, *, fallen=1.0, sizes=1.0, stuck=0, last_gain=0.0, bounds=None, dtype=float):
    """`both` gives a value and a gradient. `stuck` confirmations before this one gained nothing."""

    def cast(array):
        return np.asarray(array, dtype)

    x, eps, points = cast(x), float(np.finfo(dtype).eps), []
    value, gradient = map(cast, both(x))
    lower, upper, sizes = (cast(a + 0 * x) for a in (*(bounds or (-np.inf, np.inf)), sizes))
    box = bounds and VectorBox((lower,), (upper,))
    at = Candidate((x,), (gradient,), abs(value), cast(fallen), (sizes,), None, box)
    inquiry, (move,) = _call(confirmation.begin, eps, at, cast(last_gain), (0 * x,))
    while not inquiry.is_done:
        points.append(np.clip(x + np.asarray(move), lower, upper))
        with np.errstate(all="ignore"):
            there, slopes = map(cast, both(points[-1]))
        sample = Sample((move,), (points[-1] - x,), there - value, (slopes,))
        inquiry, (move,) = _call(confirmation.tell, eps, at, inquiry, sample)
    since = cast(0 if stuck else np.inf)
    record = Record(since, since, np.int32(max(stuck - 1, 0)), abs(value) < 1e-30 * fallen)
    answer = _call(confirmation.answer, eps, at, inquiry, record)
    return Asked(*jax.device_get((answer, inquiry)), np.array(points))


def quadratic(hessian, centre, lowest=0.0):
    def both(x):
        gradient = hessian @ (x - centre)
        return lowest + (x - centre) @ gradient / 2, gradient

    return both


def padded(of_two):
    """A function of two unknowns, with a bowl around 1 in the rest."""

    def both(x):
        value, slopes = of_two(x[0], x[1])
        return value + np.sum((x[2:] - 1) ** 2), np.append(slopes, 2 * (x[2:] - 1))

    return both


def point(n, *first):
    return np.append(first, np.ones(n - len(first)))
