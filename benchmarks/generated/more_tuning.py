"""Seven more models on which the verdict was tuned, in the form of those in `tuning`."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.generated.model import Model, design, index_pairs, linear


def _negative_binomial(p, places, values, counts):
    logs = linear(p, places, values)
    return jnp.sum((counts + 6) * jnp.logaddexp(logs, jnp.log(6)) - counts * logs)


def negative_binomial(rng, n):
    rows, truth = design(rng, n), np.append(2.5, rng.normal(0, 0.3, n - 1))
    counts = rng.poisson(rng.gamma(6, np.exp(linear(truth, *rows)) / 6))
    return Model(_negative_binomial, (*rows, 1.0 * counts), np.zeros(n), truth)


def _weibull(p, places, values, log_times, is_seen):
    z = 1.5 * (log_times - linear(p, places, values))
    return jnp.sum(jnp.exp(z) - is_seen * z)


def survival(rng, n):
    """Weibull lifetimes of a known shape, some of them censored."""
    rows, truth = design(rng, n), np.append(4, rng.normal(0, 0.3, n - 1))
    lives = np.exp(linear(truth, *rows)) * rng.weibull(1.5, len(rows[0]))
    ends = rng.uniform(30, 300, len(lives))
    data = *rows, np.log(np.minimum(lives, ends)), 1.0 * (lives < ends)
    return Model(_weibull, data, np.zeros(n), truth)


def _comparisons(strengths, pairs, wins):
    lead = strengths[pairs[:, 0]] - strengths[pairs[:, 1]]
    return jnp.sum(8 * jax.nn.softplus(lead) - wins * lead)


def ratings(rng, n):
    """Bradley and Terry's, from matches of eight games. Only differences count."""
    pairs, truth = index_pairs(rng, n, 8 * n), rng.normal(0, 0.7, n)
    wins = rng.binomial(8, 1 / (1 + np.exp(truth[pairs[:, 1]] - truth[pairs[:, 0]])))
    return Model(_comparisons, (pairs, 1.0 * wins), np.zeros(n), truth, has_symmetry=True)


def _normal(p, samples):
    means, log_spreads = p[: 2 * len(samples)].reshape(2, -1, 1)
    return jnp.sum(((samples - means) * jnp.exp(-log_spreads)) ** 2 / 2 + log_spreads)


def means_and_spreads(rng, n):
    """Of groups of 25. An odd unknown is unused."""
    means, spreads = rng.normal(20, 4, (n // 2, 1)), rng.lognormal(0, 0.5, (n // 2, 1))
    near = np.pad(np.append(means, np.log(spreads)), (0, n % 2))
    samples, start = (
        rng.normal(means, spreads, (n // 2, 25)),
        np.where(np.arange(n) < n // 2, 15.0, 1),
    )
    return Model(_normal, (samples,), start, near, has_one_basin=False)


def _phases(angles, pairs, measured):
    return -40 * jnp.sum(jnp.cos(angles[pairs[:, 0]] - angles[pairs[:, 1]] - measured))


def phases(rng, n):
    """From noisy differences, so known but for a common turn."""
    pairs, truth = index_pairs(rng, n, 6 * n), rng.uniform(-3, 3, n)
    measured = rng.vonmises(truth[pairs[:, 0]] - truth[pairs[:, 1]], 40)
    start = rng.normal(truth, 0.4)
    return Model(_phases, (pairs, measured), start, truth, has_symmetry=True, has_one_basin=False)


def _gains(p, cells, readings):
    return jnp.sum(((p[cells[:, 0]] * p[cells[:, 1]] - readings) / 0.2) ** 2) / 2


def calibration(rng, n):
    """The gains of sensors and the strengths of sources, of which only products are read."""
    sensors, rows = n // 2, np.arange(10 * n)
    cells = np.stack([rows % sensors, sensors + rng.permutation(rows) % (n - sensors)], axis=1)
    truth = np.append(rng.lognormal(0, 0.2, sensors), rng.uniform(5, 40, n - sensors))
    data = cells, rng.normal(truth[cells].prod(axis=1), 0.2)
    return Model(_gains, data, np.ones(n), truth, has_symmetry=True, has_one_basin=False)


def _decays(p, times, signals):
    heights, rates = p[: 2 * len(signals)].reshape(2, -1, 1)
    return jnp.sum(((heights * jnp.exp(-rates * times) - signals) / 3) ** 2) / 2


def decays(rng, n):
    """A height and a rate for each curve of 20 readings. An odd unknown is unused."""
    heights, rates = rng.uniform(80, 300, (n // 2, 1)), rng.uniform(0.02, 0.08, (n // 2, 1))
    times, near = np.linspace(0, 60, 20), np.pad(np.append(heights, rates), (0, n % 2))
    data = times, rng.normal(heights * np.exp(-rates * times), 3)
    start = np.where(np.arange(n) < n // 2, 100, 0.03)
    return Model(_decays, data, start, near, has_one_basin=False)


MODELS = [negative_binomial, survival, ratings, means_and_spreads, phases, calibration, decays]
