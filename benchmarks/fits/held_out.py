"""The half of set 1 that was written once the tuning was over."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from benchmarks.fits.fit import Fit
from benchmarks.fits.tuning import squares


def gamma_claims(rng):
    def fun(p, euros):
        shape, rate = p
        terms = shape * jnp.log(rate) - gammaln(shape) + (shape - 1) * jnp.log(euros)
        return -jnp.mean(terms - rate * euros)

    return Fit(fun, [1, 1], (rng.gamma(2.4, 3100, 50_000),), [2.4, 1 / 3100])


def student_returns(rng):
    def fun(p, returns):
        return -jnp.sum(jax.scipy.stats.t.logpdf(returns, p[2], p[0], p[1]))

    return Fit(fun, [0, 0.01, 10], (8e-4 + 6e-3 * rng.standard_t(4, 8000),), [8e-4, 6e-3, 4])


def house_prices(rng):
    area, year = rng.lognormal(7.4, 0.35, 5000), rng.integers(1900, 2021, 5000)
    columns = np.stack([np.ones(5000), area, year, rng.integers(1, 6, 5000)], 1)
    truth = np.array([-1.5e6, 210, 800, 9000])
    seen = columns @ truth + 4e4 * rng.normal(size=5000)
    return Fit(squares(lambda w, columns: columns @ w), np.zeros(4), (columns, seen), truth)


def probit(rng):
    def fun(w, columns, signs):
        return -jnp.mean(jax.scipy.stats.norm.logcdf(signs * (columns @ w)))

    debt, score = rng.lognormal(9, 1, 100_000), rng.normal(680, 60, 100_000)
    columns, truth = np.stack([np.ones_like(debt), debt, score], 1), np.array([5.5, 2e-5, -0.01])
    signs = np.sign(columns @ truth + rng.normal(size=len(debt)))
    return Fit(fun, np.zeros(3), (columns, signs), truth)


def portfolio(rng):
    """The least variance of daily returns; the last asset takes what is left."""

    def fun(w, covariance):
        shares = jnp.append(w, 1 - jnp.sum(w))
        return shares @ covariance @ shares

    loadings = 4e-3 * rng.normal(size=(25, 3))
    covariance = loadings @ loadings.T + np.diag(rng.uniform(5e-3, 3e-2, 25) ** 2)
    return Fit(fun, np.zeros(24), (covariance,), np.full(24, 0.04))


def enzyme(rng):
    molar, truth = np.geomspace(1e-7, 1e-4, 24), np.array([3.2e-9, 6e-6])
    seen = truth[0] * molar / (truth[1] + molar) * (1 + 0.03 * rng.normal(size=24))
    return Fit(squares(lambda p, c: p[0] * c / (p[1] + c)), [1e-9, 1e-5], (molar, seen), truth)


def lifetime(rng):
    def fun(p, seconds, counts):
        expected = p[0] * jnp.exp(-seconds / p[1]) + p[2]
        return jnp.sum(expected - counts * jnp.log(expected))

    seconds, truth = np.linspace(0, 2e-5, 200), np.array([9000, 2.2e-6, 40])
    counts = rng.poisson(truth[0] * np.exp(-seconds / truth[1]) + truth[2])
    return Fit(fun, [5000, 1e-6, 1], (seconds, counts), truth)


def population(rng):
    def model(p, years):
        return p[0] * jax.nn.sigmoid((years - p[1]) / p[2])

    years, truth = np.arange(1850.0, 2021, 5), np.array([6.8e7, 1948, 31])
    seen = model(truth, years) * (1 + 0.01 * rng.normal(size=len(years)))
    return Fit(squares(model), [1e8, 1900, 10], (years, seen), truth)


def resonance(rng):
    def model(p, hertz):
        return p[0] / (1 + ((hertz - p[1]) / p[2]) ** 2)

    hertz, truth = np.linspace(4.99e9, 5.01e9, 500), np.array([2.5e-10, 5.002e9, 8e5])
    seen = model(truth, hertz) + 5e-12 * rng.normal(size=500)
    return Fit(squares(model), [1e-10, 5.001e9, 1e6], (hertz, seen), truth)


def drug_levels(rng):
    def plasma(p, minutes):
        def step(state, _):
            absorbed = p[0] * state[0]
            return state + 2 * jnp.stack([-absorbed, absorbed - p[1] * state[1]]), state[1] / p[2]

        return jax.lax.scan(step, jnp.array([500, 0], minutes.dtype), minutes)[1]

    minutes, truth = np.arange(0.0, 720, 2), np.array([0.03, 0.003, 42_000])
    seen = plasma(truth, minutes) + 2e-4 * rng.normal(size=len(minutes))
    return Fit(squares(plasma), [0.01, 0.001, 1e4], (minutes, seen), truth)


def wide_regression(rng):
    """Too many unknowns for a dense matrix, in columns of six orders of magnitude."""
    units = 10 ** rng.uniform(-2, 4, 300)
    columns, truth = rng.normal(size=(3000, 300)) * units, rng.uniform(1, 2, 300) / units
    seen = columns @ truth + rng.normal(size=3000)
    return Fit(squares(lambda w, columns: columns @ w), np.zeros(300), (columns, seen), truth)


FITS = [
    gamma_claims,
    student_returns,
    house_prices,
    probit,
    portfolio,
    enzyme,
    lifetime,
    population,
    resonance,
    drug_levels,
    wide_regression,
]
