"""The half of set 4 that was written after the constants had been tuned."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.interpolate

from benchmarks.fits.fit import Fit


def carbon_spline(rng):
    """Cubic B-splines with a penalty on their second differences, in parts per million."""

    def fun(weights, basis, seen):
        return jnp.sum((basis @ weights - seen) ** 2) + 40 * jnp.sum(jnp.diff(weights, 2) ** 2)

    years = np.sort(rng.uniform(1990, 2020, 1500))
    knots = 1990 + 30 / 257 * np.arange(-3, 261)
    basis = scipy.interpolate.BSpline.design_matrix(years, knots, 3).toarray()
    seen = 354 + 1.9 * (years - 1990) + 3 * np.sin(2 * np.pi * years) + rng.normal(0, 0.4, 1500)
    return Fit(fun, np.zeros(260), (basis, seen), np.full(260, 380.0))


def satellite_track(rng):
    """A state-space model of range in metres and its rate, of which only the range is seen."""

    def fun(states, seen):
        where, speed = states.reshape(2, -1)
        drift = jnp.diff(where) - 10 * speed[:-1]
        errors = (where - seen) / 30, drift / 2, jnp.diff(speed) / 0.2
        return sum(jnp.sum(error**2) for error in errors) / 2

    speed = 5 + np.cumsum(rng.normal(0, 0.2, 400))
    where = 4e5 + np.cumsum(10 * speed)
    seen = where + rng.normal(0, 30, 400)
    return Fit(fun, np.append(seen, np.zeros(400)), (seen,), np.append(where, speed))


def terrain(rng):
    """Heights on a grid of 20,000 points, from a survey of one in twenty."""

    def fun(flat, surveyed, seen):
        height = flat.reshape(seen.shape)
        rough = sum(jnp.sum(jnp.diff(height, axis=axis) ** 2) for axis in (0, 1))
        return jnp.sum(surveyed * (height - seen) ** 2) + 0.5 * rough

    north, east = np.indices((100, 200))
    truth = 2200 + 150 * np.sin(north / 20) * np.cos(east / 35)
    data = rng.uniform(size=truth.shape) < 0.05, truth + rng.normal(0, 2, truth.shape)
    return Fit(fun, np.full(20_000, 2000.0), data, truth.ravel())


def hanging_cable(rng):
    """Springs in newtons per metre, between two masts. It starts straight."""

    def fun(flat, masses):
        along, up = flat.reshape(2, -1)
        across = jnp.diff(jnp.pad(along, 1, constant_values=(0, 300)))
        rise = jnp.diff(jnp.pad(up, 1, constant_values=80))
        return 2e4 * jnp.sum((jnp.hypot(across, rise) - 1.98) ** 2) + 9.81 * masses @ (up - 80)

    straight = np.append(np.linspace(0, 300, 151)[1:-1], np.full(149, 80.0))
    return Fit(fun, straight, (rng.uniform(2, 4, 149),), straight)


def trade_flows(rng):
    """Poisson regression with an effect for each exporter and importer, and a slope in km."""

    def fun(p, distance, flows):
        logs = p[1:121, None] + p[None, 121:] + p[0] * distance
        return jnp.sum(jnp.exp(logs) - flows - flows * (logs - jnp.log(jnp.maximum(flows, 1))))

    truth = np.append(-2e-4, rng.normal(3, 0.7, 240))
    distance = rng.uniform(200, 15_000, (120, 120))
    flows = rng.poisson(np.exp(truth[1:121, None] + truth[121:] + truth[0] * distance))
    return Fit(fun, np.zeros(241), (distance, flows), truth)


def exam_scores(rng):
    """Rasch's model, on a scale with mean 500."""

    def fun(points, signs):
        lead = (points[:700, None] - points[None, 700:]) / 100
        return jnp.sum(jax.nn.softplus(-signs * lead)) + jnp.sum((points - 500) ** 2) / 4e4

    truth = rng.normal(500, 100, 760)
    signs = np.sign(truth[:700, None] - truth[700:] + rng.logistic(0, 100, (700, 60)))
    return Fit(fun, np.zeros(760), (signs,), truth)


def blurred_spectrum(rng):
    """Counts that cannot be negative, seen through a wide slit."""

    def fun(counts, slit, seen):
        return jnp.sum((slit @ counts - seen) ** 2) + 1e-4 * jnp.sum(counts**2)

    channels = np.arange(400)
    slit = np.exp(-(((channels[:, None] - channels) / 6) ** 2)) / 10.6
    truth = rng.uniform(2e3, 5e4, 400) * (rng.uniform(size=400) < 0.04)
    seen = slit @ truth + rng.normal(0, 20, 400)
    return Fit(fun, np.full(400, 1000.0), (slit, seen), truth, (0, np.inf))


def zero_factors(rng):
    """A table of film ratings with gaps. At zero every gradient vanishes."""

    def fun(p, rated, stars):
        table = p[:240].reshape(120, 2) @ p[240:].reshape(2, 80)
        return jnp.sum(rated * (table - stars) ** 2) + 0.1 * jnp.sum(p**2)

    left, right = rng.normal([1.8, 0], 0.5, (120, 2)), rng.normal([1.8, 0], 0.5, (80, 2)).T
    data = rng.uniform(size=(120, 80)) < 0.4, left @ right + rng.normal(0, 0.3, (120, 80))
    return Fit(fun, np.zeros(400), data, np.append(left, right))


def equal_means(rng):
    """A mixture of two Gaussians in 110 dimensions, which both start at the mean."""

    def fun(means, points):
        squares = jnp.sum((points[:, None] - means.reshape(2, -1)[None]) ** 2, 2)
        return -jnp.sum(jax.nn.logsumexp(-squares / (2 * 15**2), 1))

    truth = rng.normal(120, 6, (2, 110))
    points = truth[rng.integers(2, size=300)] + rng.normal(0, 15, (300, 110))
    return Fit(fun, np.tile(points.mean(0), 2), (points,), truth.ravel())


def ions_in_a_row(rng):
    """Ions in a trap, in micrometres. They start on its axis, where a zigzag is lower."""
    first, second = np.int32(np.triu_indices(110, 1))

    def fun(flat, trap):
        at = flat.reshape(-1, 2)
        apart = jnp.sqrt(jnp.sum((at[first] - at[second]) ** 2, 1))
        return jnp.sum(trap[None] * at**2) + jnp.sum(1440 / apart)

    row = np.stack([np.linspace(-300, 300, 110), np.zeros(110)], 1)
    zigzag = row + np.outer((-1) ** np.arange(110), [0, 2])
    return Fit(fun, row.ravel(), (np.array([0.004, rng.uniform(5, 7)]),), zigzag.ravel())


def volatility(rng):
    """The logarithm of the variance of each day's return, which reverts to its mean."""

    def fun(logs, returns):
        shocks = logs[1:] + 9 - 0.98 * (logs[:-1] + 9)
        return jnp.sum(logs + returns**2 * jnp.exp(-logs)) / 2 + jnp.sum(shocks**2) / 0.02

    truth = -9 + np.sin(np.arange(2500) / 90)
    return Fit(fun, np.zeros(2500), (rng.normal(0, np.exp(truth / 2)),), truth)


def levelling(rng):
    """Heights in millimetres from their differences round a network. No point is fixed."""
    first = np.tile(np.arange(600, dtype=np.int32), 2)
    second = (first + np.append(np.ones(600, int), rng.integers(2, 9, 600))).astype(np.int32) % 600

    def fun(heights, rises, errors):
        return jnp.sum(((heights[second] - heights[first] - rises) / errors) ** 2)

    truth, errors = 3e5 + np.cumsum(rng.normal(0, 400, 600)), 10 ** rng.uniform(0, 1.5, 1200)
    rises = truth[second] - truth[first] + rng.normal(0, errors)
    return Fit(fun, np.full(600, 3e5), (rises, errors), truth)


FITS = [
    carbon_spline,
    satellite_track,
    terrain,
    hanging_cable,
    trade_flows,
    exam_scores,
    blurred_spectrum,
    zero_factors,
    equal_means,
    ions_in_a_row,
    volatility,
    levelling,
]
