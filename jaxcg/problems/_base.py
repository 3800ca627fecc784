"""What the collections share: the shape of a definition, and common terms."""

import functools
import importlib.resources
import json
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike


class Definition(NamedTuple):
    """A problem at any size. Its function reads n from its argument."""

    fun: Callable[[Array], Array]
    start: Sequence[float] | Callable[[int], np.ndarray]  # a sequence repeats up to n
    n: int
    minimum: float | Callable[[int], float | None] | None = 0.0
    multiple: int | None = None  # n may be any multiple of this; None if it is fixed
    several_minima: bool = False


def constant(values: ArrayLike | Sequence[object], like: Array) -> Array:
    return jnp.asarray(values, like.dtype)


def counting(count: int, like: Array) -> Array:
    """1, 2, …, count."""
    return jnp.arange(1, count + 1, dtype=like.dtype)


def pairs(term: Callable[[Array, Array], Array]) -> Callable[[Array], Array]:
    """The sum of a term over (x₁, x₂), (x₃, x₄), …"""
    return lambda x: jnp.sum(term(x[::2], x[1::2]))


def chain(term: Callable[[Array, Array], Array]) -> Callable[[Array], Array]:
    """The sum of a term over (x₁, x₂), (x₂, x₃), …"""
    return lambda x: jnp.sum(term(x[:-1], x[1:]))


def neighbours(x: Array) -> tuple[Array, Array]:
    """xᵢ₋₁ and xᵢ₊₁, zero past the ends."""
    padded = jnp.pad(x, 1)
    return padded[:-2], padded[2:]


def rosenbrock_term(a: Array, b: Array) -> Array:
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


def psc1_term(a: Array, b: Array) -> Array:
    return (a**2 + b**2 + a * b) ** 2 + jnp.sin(a) ** 2 + jnp.cos(b) ** 2


PSC1_MINIMUM = 0.773199056


def brown_dennis_terms(x: Array) -> Array:
    t = counting(20, x) / 5
    return (x[0] + x[1] * t - jnp.exp(t)) ** 2 + (x[2] + x[3] * jnp.sin(t) - jnp.cos(t)) ** 2


def trigonometric(x: Array) -> Array:
    # 1 - cos x as 2·sin²(x/2), since n - Σcos x cancels to nothing near the solution.
    versine = 2 * jnp.sin(x / 2) ** 2
    return jnp.sum((jnp.sum(versine) + counting(x.size, x) * versine - jnp.sin(x)) ** 2)


@functools.cache
def _tables() -> dict[str, dict[str, list[object]]]:
    return json.loads(importlib.resources.files(__package__).joinpath("constants.json").read_text())


def table(problem: str, name: str, like: Array) -> Array:
    """A problem's published data."""
    return constant(_tables()[problem][name], like)
