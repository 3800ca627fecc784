"""Problems of Moré, Garbow and Hillstrom (1981): the modified FR paper's set."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg.problems import _base as base
from jaxcg.problems._base import Definition, counting, table


def _biggs_exp6(x: Array) -> Array:
    t = counting(13, x) / 10
    y = jnp.exp(-t) - 5 * jnp.exp(-10 * t) + 3 * jnp.exp(-4 * t)
    model = x[2] * jnp.exp(-t * x[0]) - x[3] * jnp.exp(-t * x[1]) + x[5] * jnp.exp(-t * x[4])
    return jnp.sum((model - y) ** 2)


def _beale(x: Array) -> Array:
    powers = jnp.stack([x[1], x[1] ** 2, x[1] ** 3])
    return jnp.sum((base.constant([1.5, 2.25, 2.625], x) - x[0] * (1 - powers)) ** 2)


def _helical_valley(x: Array) -> Array:
    a, b, c = x
    turn = jnp.arctan(b / a) / (2 * jnp.pi) + jnp.where(a < 0, 0.5, 0)
    return 100 * (c - 10 * turn) ** 2 + 100 * (jnp.hypot(a, b) - 1) ** 2 + c**2


def _bard(x: Array) -> Array:
    i = counting(15, x)
    model = x[0] + i / ((16 - i) * x[1] + jnp.minimum(i, 16 - i) * x[2])
    return jnp.sum((table("bard", "y", x) - model) ** 2)


def _wood(x: Array) -> Array:
    a, b, c, d = x
    coupling = 10 * (b + d - 2) ** 2 + (b - d) ** 2 / 10
    return base.rosenbrock_term(a, b) + 90 * (d - c**2) ** 2 + (1 - c) ** 2 + coupling


def _kowalik_osborne(x: Array) -> Array:
    y, u = (table("kowalik_osborne", key, x) for key in "yu")
    return jnp.sum((y - x[0] * (u**2 + u * x[1]) / (u**2 + u * x[2] + x[3])) ** 2)


def _penalty_1(x: Array) -> Array:
    return 1e-5 * jnp.sum((x - 1) ** 2) + (jnp.sum(x**2) - 0.25) ** 2


def _discrete_integral_equation(x: Array) -> Array:
    h = 1 / (x.size + 1)
    t = h * counting(x.size, x)
    u = (x + t + 1) ** 3
    up_to, beyond = jnp.cumsum(t * u), jnp.sum((1 - t) * u) - jnp.cumsum((1 - t) * u)
    return jnp.sum((x + h / 2 * ((1 - t) * up_to + t * beyond)) ** 2)


def _integral_start(n: int) -> np.ndarray:
    t = np.arange(1, n + 1) / (n + 1)
    return t * (t - 1)


def _broyden_tridiagonal(x: Array) -> Array:
    left, right = base.neighbours(x)
    return jnp.sum(((3 - 2 * x) * x - left - 2 * right + 1) ** 2)


_rosenbrock = base.pairs(base.rosenbrock_term)

DEFINITIONS = {
    "rosenbrock": Definition(_rosenbrock, [-1.2, 1], 2),
    "biggs_exp6": Definition(_biggs_exp6, [1, 2, 1, 1, 1, 1], 6, several_minima=True),
    "beale": Definition(_beale, [1], 2),
    "helical_valley": Definition(_helical_valley, [-1, 0, 0], 3),
    "bard": Definition(_bard, [1], 3, 0.008214877),
    "wood": Definition(_wood, [-3, -1], 4),
    "kowalik_osborne": Definition(_kowalik_osborne, [0.25, 0.39, 0.415, 0.39], 4, 0.0003075056),
    "brown_dennis": Definition(
        lambda x: jnp.sum(base.brown_dennis_terms(x) ** 2), [25, 5, -5, -1], 4, 85822.2
    ),
    "extended_rosenbrock": Definition(_rosenbrock, [-1.2, 1], 1000, multiple=2),
    "penalty_1": Definition(
        _penalty_1, lambda n: np.arange(1, n + 1), 100, {50: 4.318e-4, 100: 9.025e-4}.get, 1
    ),
    "trigonometric": Definition(base.trigonometric, lambda n: np.full(n, 1 / n), 100, 0.0, 1, True),
    "discrete_integral_equation": Definition(
        _discrete_integral_equation, _integral_start, 1000, multiple=1
    ),
    "broyden_tridiagonal": Definition(_broyden_tridiagonal, [-1], 1000, 0.0, 1, True),
}
