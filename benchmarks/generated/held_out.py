"""Models that played no part in the tuning. Each takes a generator and a number of unknowns."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.generated.model import Model, design, index_pairs, linear


def _probit(p, places, values, successes):
    scores = linear(p, places, values)
    log_cdf = jax.scipy.stats.norm.logcdf
    return -jnp.sum(successes * log_cdf(scores) + (10 - successes) * log_cdf(-scores))


def probit_regression(rng, n):
    """Each row is of ten trials."""
    rows, truth = design(rng, n, rows_per_unknown=8), np.append(0.4, rng.normal(0, 0.2, n - 1))
    scores = np.asarray(linear(truth, *rows))
    successes = np.sum(rng.normal(size=(10, len(scores))) < scores, axis=0)
    return Model(_probit, (*rows, 1.0 * successes), np.zeros(n), truth)


def _tweedie(p, places, values, claims):
    roots = jnp.exp(linear(p, places, values) / 2)
    return 2 * jnp.sum(claims / roots + roots)


def insurance_claims(rng, n):
    """Tweedie's model of power 3/2, with a logarithmic link."""
    rows, truth = design(rng, n, rows_per_unknown=12), np.append(2, rng.normal(0, 0.3, n - 1))
    roots = np.exp(np.asarray(linear(truth, *rows)) / 2)
    claims = rng.gamma(rng.poisson(2 * roots), roots / 2)
    return Model(_tweedie, (*rows, claims), np.zeros(n), truth)


def _choices(utilities, offers, counts):
    return -jnp.sum(counts * jax.nn.log_softmax(utilities[offers]))


def choices(rng, n):
    """Twenty people pick one of three goods at a time. A common shift changes nothing."""
    pairs, truth = index_pairs(rng, n, 4 * n), rng.normal(0, 0.5, n)
    offers = np.column_stack([pairs, rng.integers(0, n, len(pairs))])
    counts = rng.multinomial(20, np.exp(truth[offers]) / np.exp(truth[offers]).sum(1)[:, None])
    return Model(_choices, (offers, 1.0 * counts), np.zeros(n), truth, has_symmetry=True)


def _saturations(p, doses, speeds):
    tops, halves = p[: 2 * len(speeds)].reshape(2, -1, 1)
    return jnp.sum(((tops * doses / (jnp.exp(halves) + doses) - speeds) / 0.4) ** 2) / 2


def saturations(rng, n):
    """Michaelis and Menten's two constants for each enzyme. An odd unknown is unused."""
    tops, halves = rng.uniform(10, 40, (n // 2, 1)), rng.normal(3, 0.7, (n // 2, 1))
    doses, near = np.geomspace(1, 500, 16), np.pad(np.append(tops, halves), (0, n % 2))
    data = doses, rng.normal(tops * doses / (np.exp(halves) + doses), 0.4)
    return Model(_saturations, data, np.ones(n), near, has_one_basin=False)


def _levelling(heights, pairs, rises):
    misfits = (heights[pairs[:, 0]] - heights[pairs[:, 1]] - rises) / 0.02
    return jnp.sum(misfits**2) / 2


def levelling(rng, n):
    """Heights from a survey of their differences, so known but for a datum."""
    pairs, truth = index_pairs(rng, n, 4 * n), rng.normal(0, 15, n)
    rises = rng.normal(truth[pairs[:, 0]] - truth[pairs[:, 1]], 0.02)
    return Model(_levelling, (pairs, rises), np.zeros(n), truth, has_symmetry=True)


def _single_index(p, places, values, seen):
    scores = jnp.sum(values * p[places - 1], axis=1) * jax.lax.rsqrt(jnp.mean(p**2))
    return jnp.sum(((scores + jnp.tanh(scores) - seen) / 0.5) ** 2) / 2


def single_index(rng, n):
    """Only the direction of the coefficients counts."""
    rows, truth = design(rng, n + 1, rows_per_unknown=10), rng.normal(1, 0.5, n)
    scores = np.sum(rows[1] * truth[rows[0] - 1], axis=1) / np.sqrt(np.mean(truth**2))
    data = *rows, rng.normal(scores + np.tanh(scores), 0.5)
    return Model(_single_index, data, np.ones(n), truth, has_symmetry=True, has_one_basin=False)


MODELS = [probit_regression, insurance_claims, choices, saturations, levelling, single_index]
