"""Problems of Schittkowski (1987), by his numbers: the Newton–spectral paper's set."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg.problems import _base as base
from jaxcg.problems._base import Definition, counting, table


def _freudenstein_roth(x: Array) -> Array:
    a, b = x
    first = -13 + a - 2 * b + 5 * b**2 - b**3
    return first**2 + (-29 + a - 14 * b + b**2 + b**3) ** 2


def _quadratic_residuals(name: str, x: Array) -> Array:
    a, c, d, b = (table(name, key, x) for key in "aCdB")
    return jnp.sum((a + c @ x + 0.5 * (x @ b @ x) * d) ** 2)


def _powell(x: Array) -> Array:
    a, b, c, d = x.reshape(4, -1)
    return jnp.sum((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)


def _tp271(x: Array) -> Array:
    return 10 * jnp.sum((16 - counting(x.size, x)) * (x - 1) ** 2)


def _tp273(x: Array) -> Array:
    return _tp271(x) + _tp271(x) ** 2 / 10


def _hilbert(x: Array) -> Array:
    i = counting(x.size, x)
    return x @ (1 / (i[:, None] + i[None, :] - 1)) @ x


def _hilbert_start(n: int) -> np.ndarray:
    return -4 / np.arange(1, n + 1)


def _tp286(x: Array) -> Array:
    return jnp.sum(base.rosenbrock_term(x[:10], x[10:]))


def _power(x: Array) -> Array:
    return jnp.sum(counting(x.size, x) * x**2) ** 2


def _tridiagonal(x: Array) -> Array:
    return x[0] ** 2 + 2 * jnp.sum(x[1:] ** 2) - 2 * jnp.sum(x[:-1] * x[1:]) - 2 * x[0]


def _tp314(x: Array) -> Array:
    a, b = x
    return (a - 2) ** 2 + (b - 1) ** 2 + 0.04 / (1 - a**2 / 4 - b**2) + 5 * (a - 2 * b + 1) ** 2


def _osborne_2(x: Array) -> Array:
    t = (counting(65, x) - 1) / 10
    bumps = x[1:4, None] * jnp.exp(-x[5:8, None] * (t[None, :] - x[8:11, None]) ** 2)
    model = x[0] * jnp.exp(-x[4] * t) + jnp.sum(bumps, axis=0)
    return jnp.sum((table("osborne2", "y", x) - model) ** 2)


_chained_rosenbrock = base.chain(base.rosenbrock_term)

DEFINITIONS = dict(
    sorted(
        {
            "tp202": Definition(_freudenstein_roth, [15, -2], 2, several_minima=True),
            **{
                name: Definition(functools.partial(_quadratic_residuals, name), [0.1], n, minimum)
                for name, n, minimum in [
                    ("tp204", 2, 0.183601),
                    ("tp243", 3, 0.7965785),
                    ("tp266", 5, 1.0),
                ]
            },
            **{
                f"tp{number}": Definition(_chained_rosenbrock, [-1.2, 1], n, 0.0, 1, n >= 4)
                for number, n in [(208, 2), (294, 6), (295, 10), (296, 16), (298, 50)]
            },
            "tp256": Definition(_powell, [3, -1, 0, 1], 4),
            "tp271": Definition(_tp271, [0], 6),
            "tp273": Definition(_tp273, [0], 6),
            "tp275": Definition(_hilbert, _hilbert_start, 4, multiple=1),
            "tp276": Definition(_hilbert, _hilbert_start, 6, multiple=1),
            "tp286": Definition(_tp286, [-1.2] * 10 + [1] * 10, 20),
            "tp288": Definition(_powell, lambda n: np.repeat([3, -1, 0, 1], n // 4), 20, 0.0, 4),
            **{
                f"tp{number}": Definition(_power, [1], n, multiple=1)
                for number, n in [(290, 2), (291, 10), (292, 30), (293, 50)]
            },
            **{
                f"tp{number}": Definition(_tridiagonal, [0], n, lambda n: -n, multiple=1)
                for number, n in [(300, 20), (301, 50), (302, 100)]
            },
            "tp308": Definition(base.pairs(base.psc1_term), [3, 0.1], 2, base.PSC1_MINIMUM),
            "tp314": Definition(_tp314, [2, 2], 2, 0.169043),
            "tp352": Definition(
                lambda x: jnp.sum(base.brown_dennis_terms(x)), [25, 5, -5, -1], 4, 903.234
            ),
            "tp379": Definition(
                _osborne_2,
                [1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5],
                11,
                0.0401377,
                several_minima=True,
            ),
        }.items()
    )
)
