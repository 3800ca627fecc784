"""The half of set 1 on which constants were tuned: generated data in raw units."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from benchmarks.fits.fit import Fit


def weibull(rng):
    def fun(p, hours):
        z = hours / p[1]
        return -jnp.sum(jnp.log(p[0] / p[1]) + (p[0] - 1) * jnp.log(z) - z ** p[0])

    return Fit(fun, [1, 1e4], (4.2e4 * rng.weibull(1.7, 2000),), [1.7, 4.2e4])


def people(rng, rows):
    age, income = rng.uniform(18, 80, rows), rng.lognormal(10.7, 0.5, rows)
    return np.stack([np.ones(rows), age, income, rng.integers(1995, 2024, rows)], 1)


def logistic(rng, rows=1_000_000):
    def fun(w, columns, bought):
        logits = columns @ w
        return jnp.sum(jnp.logaddexp(0, logits) - bought * logits)

    columns, truth = people(rng, rows), np.array([-62, 0.03, 1.5e-5, 0.03])
    bought = rng.uniform(size=rows) < 1 / (1 + np.exp(-columns @ truth))
    return Fit(fun, np.zeros(4), (columns, bought), truth)


def poisson(rng):
    def fun(w, columns, claims):
        return jnp.mean(jnp.exp(columns @ w) - claims * (columns @ w))

    columns, truth = people(rng, 20_000), np.array([41, -0.01, 4e-6, -0.02])
    return Fit(fun, np.zeros(4), (columns, rng.poisson(np.exp(columns @ truth))), truth)


def negative_binomial(rng):
    def fun(p, counts):
        mean, size = p
        terms = gammaln(counts + size) - gammaln(size) + size * jnp.log(size / (size + mean))
        return -jnp.sum(terms + counts * jnp.log(mean / (size + mean)))

    return Fit(fun, [1, 1], (rng.negative_binomial(3, 3 / 853, 5000),), [850, 3])


def garch(rng):
    def fun(p, returns):
        def step(variance, r):
            return p[0] + p[1] * r**2 + p[2] * variance, jnp.log(variance) + r**2 / variance

        return jnp.sum(jax.lax.scan(step, jnp.var(returns), returns)[1]) / 2

    returns, variance = [], 1e-4
    for shock in rng.normal(size=2500):
        returns.append(variance**0.5 * shock)
        variance = 3e-6 + 0.09 * returns[-1] ** 2 + 0.88 * variance
    return Fit(fun, [1e-5, 0.05, 0.8], (returns,), [3e-6, 0.09, 0.88])


def gaussian_process(rng):
    def covariance(logs, metres):
        height, length, noise = jnp.exp(logs)
        near = jnp.exp(-0.5 * ((metres[:, None] - metres[None]) / length) ** 2)
        return height**2 * near + noise**2 * jnp.eye(len(metres), dtype=metres.dtype)

    def fun(logs, metres, seen):
        root = jnp.linalg.cholesky(covariance(logs, metres))
        white = jax.scipy.linalg.solve_triangular(root, seen, lower=True)
        return white @ white / 2 + jnp.sum(jnp.log(jnp.diag(root)))

    metres, truth = np.sort(rng.uniform(0, 5000, 80)), np.log([30.0, 400, 4])
    seen = np.linalg.cholesky(covariance(truth, metres)) @ rng.normal(size=80)
    return Fit(fun, np.log([10, 1000, 10]), (metres, seen), truth)


def mixture(rng):
    def fun(p, grams):
        parts = jax.scipy.stats.norm.logpdf(grams[:, None], p[None, 1:3], p[None, 3:])
        weights = jax.nn.log_sigmoid(jnp.stack([p[0], -p[0]]))
        return -jnp.sum(jax.nn.logsumexp(parts + weights[None], axis=1))

    grams = np.append(rng.normal(2100, 300, 900), rng.normal(3500, 450, 2100))
    return Fit(fun, [0, 2000, 4000, 500, 500], (grams,), [-0.85, 2100, 3500, 300, 450])


def peak(p, at):
    return p[0] * jnp.exp(-0.5 * ((at - p[1]) / p[2]) ** 2) + p[3]


def squares(model):
    def fun(p, at, seen):
        return jnp.sum(fun.residuals(p, at, seen) ** 2)

    fun.residuals = lambda p, at, seen: model(p, at) - seen
    return fun


def peak_in_metres(rng):
    at, truth = np.linspace(650e-9, 662e-9, 300), np.array([4200, 656.3e-9, 0.8e-9, 150])
    seen = peak(truth, at) + 30 * rng.normal(size=300)
    return Fit(squares(peak), [3000, 656e-9, 1e-9, 100], (at, seen), truth)


def peak_in_hertz(rng):
    at, truth = np.linspace(1.419e9, 1.422e9, 400), np.array([3e-6, 1.4204e9, 1.5e5, 4e-7])
    seen = peak(truth, at) + 5e-8 * rng.normal(size=400)
    return Fit(squares(peak), [2e-6, 1.4205e9, 2e5, 0], (at, seen), truth)


def unix_trend(rng):
    seconds, truth = np.sort(rng.uniform(1.6e9, 1.75e9, 1500)), np.array([-48.0, 4e-8])
    seen = truth[0] + truth[1] * seconds + 0.5 * rng.normal(size=1500)
    return Fit(squares(lambda p, t: p[0] + p[1] * t), [0, 0], (seconds, seen), truth)


def epidemic(rng):
    def infected(rates, days):
        def step(state, _):
            caught, recovered = rates[0] * state[0] * state[1], rates[1] * state[1]
            return state + 0.25 * jnp.stack([-caught, caught - recovered]), state[1]

        return jax.lax.scan(step, jnp.array([1e6, 200], days.dtype), days)[1]

    days, truth = np.arange(400) / 4, np.array([3.5e-7, 0.12])
    seen = infected(truth, days) * (1 + 0.03 * rng.normal(size=400))
    return Fit(squares(infected), [3e-7, 0.1], (days, seen), truth)


FITS = [
    weibull,
    logistic,
    poisson,
    negative_binomial,
    garch,
    gaussian_process,
    mixture,
    peak_in_metres,
    peak_in_hertz,
    unix_trend,
    epidemic,
]
