"""The part of set 5 that was written after the constants had been tuned."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.fits.fit import Fit
from benchmarks.fits.noisy_tuning import noisy, ode_fit


def falling_ball(rng):
    """Metres fallen under gravity and quadratic drag."""

    def path(solve, p, seconds):
        def change(s, _, p):
            return jnp.stack([s[1], p[0] - p[1] * s[1] ** 2])

        return solve(change, jnp.zeros(2, p.dtype), seconds, p)[:, 0]

    return ode_fit(rng, path, 1e-4, [8, 0.01], [9.81, 0.02], np.linspace(0, 8, 25), 0.3)


def fermentation(rng):
    """Yeast grows on sugar by Monod's law, in grams per litre."""

    def change(s, _, p):
        growth = p[0] * s[0] * s[1] / (p[1] + s[1])
        return jnp.stack([growth, -growth / p[2]])

    def path(solve, p, hours):
        return solve(change, jnp.array([0.5, 40], p.dtype), hours, p)

    return ode_fit(rng, path, 1e-7, [0.3, 10, 0.4], [0.42, 14, 0.5], np.arange(18.0), 0.1)


def ground_water(rng):
    """An inner solve by BiCGSTAB, for the speed and the decay of a pollutant."""

    def levels(tolerance, p):
        def loss(level):
            padded = jnp.pad(level, 1)
            return p[0] * jnp.diff(padded)[:-1] - 4 * jnp.diff(padded, 2) + p[1] * level

        spill = jnp.zeros(80, p.dtype).at[15].set(100)
        return jax.scipy.sparse.linalg.bicgstab(loss, spill, tol=tolerance)[0]

    def squares(tolerance, p, seen):
        return jnp.sum((levels(tolerance, p) - seen) ** 2)

    truth = np.array([0.6, 0.05])
    seen = levels(1e-12, truth) + rng.normal(0, 1, 80)
    return noisy(squares, 1e-5, [0.3, 0.1], (seen,), truth)


def radial_basis(rng):
    """The width and the ridge of an interpolant, by its error on points that it has not seen."""

    def fun(logs, where, seen):
        width, ridge = jnp.exp(logs)
        kernel = 1 / (1 + ((where[:, None] - where[None, :60]) / width) ** 2)
        factor = jax.scipy.linalg.cho_factor(kernel[:60] + ridge * jnp.eye(60, dtype=logs.dtype))
        weights = jax.scipy.linalg.cho_solve(factor, seen[:60])
        return jnp.sum((kernel[60:] @ weights - seen[60:]) ** 2)

    where = rng.uniform(0, 50, 200)
    seen = 30 * np.sin(where / 4) * np.exp(-where / 30) + rng.normal(0, 0.5, 200)
    return Fit(fun, np.log([5, 0.01]), (where, seen), np.log([12, 1e-3]))


FITS = [falling_ball, fermentation, ground_water, radial_basis]
