"""The half of set 4 on which constants were tuned: more than 200 unknowns, in raw units."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.fits.fit import Fit


def smoother(order, weight):
    return lambda v, seen: jnp.sum((v - seen) ** 2) + weight * jnp.sum(jnp.diff(v, order) ** 2)


def monthly_trend(rng):
    """Hodrick and Prescott's filter, on an index near 5,000."""
    seen = 5000 + np.cumsum(rng.normal(3, 25, 360))
    return Fit(smoother(2, 129_600), seen, (seen,), seen)


def air_pressure(rng):
    seen = 1013 + 8 * np.sin(np.arange(300) / 25) + 0.3 * rng.normal(size=300)
    return Fit(smoother(3, 3000), seen, (seen,), seen)


def beam(rng):
    """Metres of sag between two supports, less a constant."""

    def fun(sag, load):
        bend = jnp.diff(jnp.pad(sag, 1), 2)
        return 4e9 * jnp.sum(bend**2) - load @ sag

    return Fit(fun, np.zeros(220), (rng.uniform(20, 60, 220),), np.zeros(220))


def membrane(rng):
    def fun(flat, load):
        height = jnp.pad(flat.reshape(load.shape), 1, constant_values=250)
        across, down = jnp.diff(height, axis=0)[:, :-1], jnp.diff(height, axis=1)[:-1]
        return jnp.sum(jnp.sqrt(1 + across**2 + down**2) - 1) + jnp.vdot(load, flat - 250)

    level = np.full(10_000, 250.0)
    return Fit(fun, level, (rng.uniform(0, 0.02, (100, 100)),), level)


def wages(rng):
    """An effect for each worker, and slopes in the year and the firm's size."""

    def fun(p, columns, seen):
        return jnp.sum((p[2:, None] + columns @ p[:2] - seen) ** 2)

    columns = np.stack([rng.integers(2005, 2024, (400, 6)), rng.lognormal(5, 1, (400, 6))], 2)
    truth = np.append([900, 4], rng.normal(-1.76e6, 9000, 400))
    seen = truth[2:, None] + columns @ truth[:2] + 2000 * rng.normal(size=(400, 6))
    return Fit(fun, np.zeros(402), (columns, seen), truth)


def chess_ratings(rng):
    first, second = rng.integers(500, size=(2, 12_000), dtype=np.int32)

    def fun(elo, signs):
        lead = (elo[first] - elo[second]) / 173.7
        return jnp.sum(jax.nn.softplus(-signs * lead)) + jnp.sum((elo - 1500) ** 2) / 5e5

    truth = rng.normal(1500, 200, 500)
    signs = np.sign(truth[first] - truth[second] + rng.logistic(0, 173.7, 12_000))
    return Fit(fun, np.full(500, 1500.0), (signs,), truth)


def tomography(rng):
    def fun(density, rays, seen):
        image = density.reshape(18, 18)
        rough = jnp.sum(jnp.diff(image, axis=0) ** 2) + jnp.sum(jnp.diff(image, axis=1) ** 2)
        return jnp.sum((rays @ density - seen) ** 2) + 1e-6 * rough

    across, down = (axis.ravel() - 8.5 for axis in np.indices((18, 18)))
    angle, shift = rng.uniform(0, np.pi, (500, 1)), rng.uniform(-9, 9, (500, 1))
    rays = 0.01 * np.maximum(1 - np.abs(across * np.cos(angle) + down * np.sin(angle) - shift), 0)
    truth = 1000.0 * (np.hypot(across, down) < 7) + 900.0 * (np.hypot(across - 2, down) < 2.5)
    seen = rays @ truth + rng.normal(size=500)
    return Fit(fun, np.zeros(324), (rays, seen), truth, (0, 1850))


def equal_factors(rng):
    def fun(p, table):
        return jnp.sum((p[:180].reshape(60, 3) @ p[180:].reshape(3, 40) - table) ** 2)

    left, right = rng.uniform(0, 3, (60, 3)), rng.uniform(0, 3, (3, 40))
    table = left @ right + 0.1 * rng.normal(size=(60, 40))
    return Fit(fun, np.ones(300), (table,), np.append(left, right))


def squeezed_rod(rng):
    """Straight, it is at a saddle. The unknowns are its angles."""

    def fun(angles, stiffness):
        return jnp.sum(stiffness * jnp.diff(angles, prepend=0) ** 2) + jnp.sum(1 + jnp.cos(angles))

    return Fit(fun, np.zeros(240), (rng.uniform(900, 1100, 240),), np.full(240, 2.0))


def daily_counts(rng):
    """A random walk in the logarithm of a Poisson rate."""

    def fun(logs, counts):
        misfit = jnp.exp(logs) - counts - counts * (logs - jnp.log(counts))
        return jnp.sum(misfit) + jnp.sum(jnp.diff(logs) ** 2) / (2 * 0.01**2)

    truth = 6 + np.cumsum(0.01 * rng.normal(size=5000))
    return Fit(fun, np.zeros(5000), (rng.poisson(np.exp(truth)),), truth)


def robust_trend(rng):
    def fun(v, seen):
        return jnp.sum((v - seen) ** 2) + 300 * jnp.sum(jnp.sqrt(jnp.diff(v, 2) ** 2 + 0.01))

    truth = np.interp(np.arange(250), [0, 80, 170, 250], [900, 1200, 1000, 1400])
    seen = truth + 20 * rng.normal(size=250)
    return Fit(fun, seen, (seen,), truth)


def mixed_units(rng):
    """Logistic regression on columns of five orders of magnitude."""

    def fun(w, columns, signs):
        return jnp.mean(jax.nn.softplus(-signs * (columns @ w)))

    units = 10 ** rng.uniform(-1, 4, 230)
    columns, truth = rng.normal(0.5, 1, (2000, 230)) * units, rng.normal(0, 0.1, 230) / units
    signs = np.sign(columns @ truth + rng.logistic(size=2000))
    return Fit(fun, np.zeros(230), (columns, signs), truth)


FITS = [
    monthly_trend,
    air_pressure,
    beam,
    membrane,
    wages,
    chess_ratings,
    tomography,
    equal_factors,
    squeezed_rod,
    daily_counts,
    robust_trend,
    mixed_units,
]
