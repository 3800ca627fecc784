"""Derivatives through constrained solves in raw units, against those of closed forms.

Run it with `python -m benchmarks.constraints.derivatives`. Each problem gives its inputs, and two
functions of them that return x, f and the multipliers: by a solve, and by a formula.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxcg
from benchmarks.timing import print_table
from jaxcg import AtLeast, AtMost, Box, Equal


def parts(result):
    return result.x, result.fun, jnp.hstack(result.multipliers or [result.fun])


def tin():
    """The radius and height in metres that hold a volume, at two prices for a square metre."""

    def cost(x, v):
        return 2 * np.pi * (v[1] * x[0] ** 2 + v[2] * x[0] * x[1])

    def solved(v):
        holds = AtLeast(lambda x, _: np.pi * x[0] ** 2 * x[1], v[0])
        return parts(jaxcg.minimize(cost, jnp.ones(2), (v,), bounds=Box(1e-3), constraints=holds))

    def exact(v):
        radius = (v[0] * v[2] / (2 * np.pi * v[1])) ** (1 / 3)
        x = jnp.array([radius, 2 * radius * v[1] / v[2]])
        return x, cost(x, v), 2 * cost(x, v)[None] / (3 * v[0])

    return [330e-6, 4.0, 2.5], solved, exact


def budget():
    """Cobb–Douglas utility from three goods, given their prices and an income."""
    shares = np.array([0.2, 0.3, 0.5])

    def loss(x):
        return -shares @ jnp.log(x)

    def solved(v):
        within = AtMost(lambda x: v[1:] @ x, v[0])
        return parts(jaxcg.minimize(loss, jnp.ones(3), bounds=Box(0), constraints=within))

    def exact(v):
        x = shares * v[0] / v[1:]
        return x, loss(x), -1 / v[:1]

    return [52_000.0, 0.3, 45, 1900], solved, exact


def frontier(n=30):
    """The least variance of daily returns, for a total in dollars and a mean gain."""
    rng = np.random.default_rng(0)
    loadings, means = rng.normal(0.005, 0.004, (n, 3)), rng.normal(4e-4, 3e-4, n)
    covariance = loadings @ loadings.T + np.diag(rng.uniform(0.005, 0.02, n) ** 2)
    rows = np.stack([np.ones(n), means])

    def solved(v):
        both = Equal(lambda w: rows @ w, v)
        return parts(jaxcg.minimize(lambda w: w @ covariance @ w, jnp.zeros(n), constraints=both))

    def exact(v):
        spread = np.linalg.solve(covariance, rows.T)
        prices = np.linalg.inv(rows @ spread) @ v
        return spread @ prices, v @ prices, 2 * prices

    return [2e6, 1500.0], solved, exact


def channels(n=1000):
    """Water filling, for a total power and a bandwidth. Some channels get nothing."""
    noise = 1e-4 * np.random.default_rng(0).lognormal(0, 1, n)
    order = np.sort(noise)
    is_used = noise < np.min((0.2 + np.cumsum(order)) / np.arange(1, n + 1))

    def loss(watts, v):
        return -v[1] * jnp.sum(jnp.log1p(watts / noise))

    def solved(v):
        total = AtMost(lambda watts, _: jnp.sum(watts), v[0])
        return parts(jaxcg.minimize(loss, jnp.zeros(n), (v,), bounds=Box(0), constraints=total))

    def exact(v):
        level = (v[0] + noise[is_used].sum()) / is_used.sum()
        x = jnp.where(is_used, level - noise, 0)
        return x, loss(x, v), -v[1:] / level

    return [0.2, 15e3], solved, exact


def smoothed(n=60):
    """A monotone fit to heights in millimetres, given a trend that is added to the data."""
    seen, ramp = np.random.default_rng(0).normal(900, 40, n), np.linspace(0, 1, n)
    fitted = scipy.optimize.isotonic_regression(seen + 300 * ramp).x
    pools = (fitted[:, None] == fitted) / np.sum(fitted[:, None] == fitted, 1)

    def loss(x, v):
        return jnp.sum((x - seen - v[0] * ramp) ** 2)

    def solved(v):
        return parts(
            jaxcg.minimize(loss, seen, (v,), constraints=AtLeast(lambda x, _: jnp.diff(x)))
        )

    def exact(v):
        x = pools @ (seen + v[0] * ramp)
        return x, loss(x, v), 2 * jnp.cumsum(seen + v[0] * ramp - x)[:-1]

    return [300.0], solved, exact


def shrinkage():
    """Soft thresholding of amounts in dollars, given the weight and a factor on the data."""
    seen = np.array([4e4, -2.5e4, 300, -900, 7e3])

    def solved(v):
        def loss(x):
            return jnp.sum((x - v[1] * seen) ** 2) / 2

        return parts(jaxcg.minimize(loss, jnp.zeros(5), l1=v[0]))

    def exact(v):
        x = jnp.sign(seen) * jnp.maximum(v[1] * jnp.abs(seen) - v[0], 0)
        fun = jnp.sum((x - v[1] * seen) ** 2 / 2 + v[0] * jnp.abs(x))
        return x, fun, fun[None]

    return [2000.0, 1.1], solved, exact


def row(make):
    """The error of a part is the largest in its change for a relative change in any input."""
    inputs, solved, exact = make()
    with jax.enable_x64(True):
        values, slopes = jax.device_get(
            (exact(np.array(inputs)), jax.jacfwd(exact)(np.array(inputs)))
        )

    def both_modes(v):
        found, linear = jax.linearize(solved, v)
        return found, jax.jacfwd(linear)(v), jax.jacrev(linear)(v)

    def error(found, exact, units):
        pairs = zip(found, exact, strict=True)
        return np.max([np.abs((a - b) * units).max() / np.abs(b * units).max() for a, b in pairs])

    cells = []
    for x64 in True, False:
        with jax.enable_x64(x64):
            found, *modes = jax.device_get(jax.jit(both_modes)(jnp.array(inputs)))
        cells += [error(found, values, 1), *(error(mode, slopes, inputs) for mode in modes)]
    return make.__name__, *map(float, cells)


if __name__ == "__main__":
    header = ["", "float64: values", "Forward", "Reverse", "float32: values", "Forward", "Reverse"]
    print_table(header, map(row, [tin, budget, frontier, channels, smoothed, shrinkage]))
