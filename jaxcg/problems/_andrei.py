"""Problems of Andrei (2008) and CUTE: the modified PRP paper's set."""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg.problems import _base as base
from jaxcg.problems import _more
from jaxcg.problems._base import Definition, chain, counting, pairs


def _penalty(x: Array) -> Array:
    return jnp.sum((x[:-1] - 1) ** 2) + (jnp.sum(x**2) - 0.25) ** 2


def _hager(x: Array) -> Array:
    return jnp.sum(jnp.exp(x) - jnp.sqrt(counting(x.size, x)) * x)


def _hager_minimum(n: int) -> float:
    roots = np.sqrt(np.arange(1, n + 1))
    return float(np.sum(roots * (1 - np.log(roots))))


def _three_exponential(a: Array, b: Array) -> Array:
    return jnp.exp(a + 3 * b - 0.1) + jnp.exp(a - 3 * b - 0.1) + jnp.exp(-a - 0.1)


def _generalized_tridiagonal_2(x: Array) -> Array:
    left, right = base.neighbours(x)
    return jnp.sum(((5 - 3 * x - x**2) * x - left - 3 * right + 1) ** 2)


def _qp1(x: Array) -> Array:
    return jnp.sum((x[:-1] ** 2 - 2) ** 2) + (jnp.sum(x**2) - 0.5) ** 2


def _ep1(a: Array, b: Array) -> Array:
    return (jnp.exp(a - b) - 5) ** 2 + (a - b) ** 2 * (a - b - 11) ** 2


def _dixmaan(p: float, q: float, x: Array) -> Array:
    m = x.size // 3
    near = jnp.sum(x[:-1] ** 2 * (x[1:] + x[1:] ** 2) ** 2)
    far = jnp.sum(x[: 2 * m] ** 2 * x[m:] ** 4) + jnp.sum(x[:m] * x[2 * m :])
    return 1 + jnp.sum(x**2) + p * near + q * far


def _edensch(x: Array) -> Array:
    return 16 + chain(lambda a, b: (a - 2) ** 4 + (a * b - 2 * b) ** 2 + (b + 1) ** 2)(x)


def _denschnf(a: Array, b: Array) -> Array:
    return (2 * (a + b) ** 2 + (a - b) ** 2 - 8) ** 2 + (5 * a**2 + (b - 3) ** 2 - 9) ** 2


def _printed(at_3000: float, at_6000: float) -> Callable[[int], float | None]:
    return {3000: at_3000, 6000: at_6000}.get


_define = functools.partial(Definition, n=3000, multiple=1)
_define_pairs = functools.partial(Definition, n=3000, multiple=2)

DEFINITIONS = {
    "extended_trigonometric": _define(base.trigonometric, [0.2], several_minima=True),
    "extended_penalty": _define(
        _penalty, lambda n: np.arange(1, n + 1), minimum=_printed(2755.974, 5611.677)
    ),
    "raydan_2": _define(lambda x: jnp.sum(jnp.exp(x) - x), [1], minimum=float),
    "hager": _define(_hager, [1], minimum=_hager_minimum),
    "generalized_tridiagonal_1": _define(
        chain(lambda a, b: (a + b - 3) ** 2 + (a - b + 1) ** 4),
        [2],
        minimum=_printed(2997.21, 5997.21),
    ),
    "extended_three_exponential": _define_pairs(
        pairs(_three_exponential), [0.1], minimum=lambda n: n * math.sqrt(2) * math.exp(-0.1)
    ),
    "generalized_tridiagonal_2": _define(_generalized_tridiagonal_2, [-1], several_minima=True),
    "diagonal_4": _define_pairs(pairs(lambda a, b: (a**2 + 100 * b**2) / 2), [1]),
    "diagonal_5": _define(
        lambda x: jnp.sum(jnp.logaddexp(x, -x)), [1.1], minimum=lambda n: n * math.log(2)
    ),
    "extended_himmelblau": _define_pairs(
        pairs(lambda a, b: (a**2 + b - 11) ** 2 + (a + b**2 - 7) ** 2), [1]
    ),
    "extended_psc1": _define_pairs(
        pairs(base.psc1_term), [3, 0.1], minimum=lambda n: n / 2 * base.PSC1_MINIMUM
    ),
    "extended_bd1": _define_pairs(
        pairs(lambda a, b: (a**2 + b**2 - 2) ** 2 + (jnp.exp(a - 1) - b) ** 2), [0.1]
    ),
    "extended_qp1": _define(_qp1, [1], minimum=lambda n: (2 * n - 2.5) ** 2 / n if n > 1 else 0.0),
    "extended_ep1": _define_pairs(pairs(_ep1), [1.5], minimum=lambda n: n * 7.93176),
    "extended_tridiagonal_2": _define(
        chain(lambda a, b: (a * b - 1) ** 2 + 0.1 * (a + 1) * (b + 1)),
        [1],
        minimum=_printed(1168.798, 2337.985),
    ),
    **{
        f"dixmaan{letter}": _define(functools.partial(_dixmaan, p, q), [2], minimum=1.0, multiple=3)
        for letter, p, q in [("a", 0, 1 / 8), ("b", 1 / 16, 1 / 16), ("c", 1 / 8, 1 / 8)]
    },
    "broyden_tridiagonal": _more.DEFINITIONS["broyden_tridiagonal"],
    "edensch": _define(_edensch, [0], minimum=_printed(18003.28, 36003.28)),
    "diagonal_6": _define(lambda x: jnp.sum(jnp.expm1(x) - x), [1]),
    "engval1": _define(
        chain(lambda a, b: (a**2 + b**2) ** 2 - 4 * a + 3),
        [2],
        minimum=_printed(3328.432, 6658.787),
    ),
    "cosine": _define(chain(lambda a, b: jnp.cos(a**2 - b / 2)), [1], minimum=lambda n: 1 - n),
    "extended_denschnb": _define_pairs(
        pairs(lambda a, b: (a - 2) ** 2 * (1 + b**2) + (b + 1) ** 2), [1]
    ),
    "extended_denschnf": _define_pairs(pairs(_denschnf), [2, 0]),
}
