"""The half of set 5 that was written after the constants had been tuned."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.fits.fit import Fit
from benchmarks.fits.noisy_tuning import noisy, ode_fit


def school_flu(rng):
    def change(people, _, p):
        caught = p[0] * people[0] * people[1] / 763
        return jnp.stack([-caught, caught - p[1] * people[1]])

    def path(solve, p, days):
        return solve(change, jnp.array([762, 1], p.dtype), days, p)[:, 1]

    return ode_fit(rng, path, 1e-8, [1.2, 0.3], [1.7, 0.45], np.arange(15.0), 8)


def drug_level(rng):
    """A dose in milligrams passes from the gut to the blood, and is cleared."""

    def change(amounts, _, p):
        return jnp.stack([-p[0] * amounts[0], p[0] * amounts[0] - p[1] * amounts[1]])

    def path(solve, p, hours):
        return solve(change, jnp.array([320, 0], p.dtype), hours, p)[:, 1] / p[2]

    hours = np.array([0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])
    return ode_fit(rng, path, 1e-5, [1, 0.1, 20], [1.5, 0.08, 32], hours, 0.2)


def supernovae(rng):
    """Distances by the trapezium rule, with as many panels as the tolerance asks for."""

    def magnitudes(tolerance, p, redshifts):
        def distance(z):
            # The rule's error goes as the curvature of the integrand over the panels squared.
            panels = jnp.ceil(jax.lax.stop_gradient(z * jnp.sqrt(jnp.abs(p[1]) / tolerance) / 3))
            panels, nodes = jnp.clip(panels, 1, 3999), jnp.arange(4000, dtype=p.dtype)
            shift = z * jnp.minimum(nodes / panels, 1)
            return jnp.trapezoid(jax.lax.rsqrt(p[1] * (1 + shift) ** 3 + 1 - p[1]), shift)

        return 5 * jnp.log10(3e10 / p[0] * (1 + redshifts) * jax.vmap(distance)(redshifts))

    def squares(tolerance, p, redshifts, seen):
        return jnp.sum(((magnitudes(tolerance, p, redshifts) - seen) / 0.15) ** 2)

    truth, redshifts = np.array([70, 0.3]), rng.uniform(0.02, 1.4, 60)
    seen = magnitudes(1e-12, truth, redshifts) + rng.normal(0, 0.15, 60)
    return noisy(squares, 1e-4, [60, 0.5], (redshifts, seen), truth)


def smooth_kernel(rng):
    """The likelihood of a smooth kernel's height and width, by a Cholesky factor near singular."""

    def fun(logs, where, seen):
        height, width = jnp.exp(logs)
        kernel = jnp.exp(-(((where[:, None] - where[None]) / width) ** 2) / 2)
        factor = jnp.linalg.cholesky(height**2 * (kernel + 1e-4 * jnp.eye(80, dtype=logs.dtype)))
        white = jax.scipy.linalg.solve_triangular(factor, seen, lower=True)
        return white @ white / 2 + jnp.sum(jnp.log(jnp.diag(factor)))

    where = rng.uniform(0, 100, 80)
    kernel = np.exp(-(((where[:, None] - where) / 12) ** 2) / 2) + 1e-4 * np.eye(80)
    seen = 20 * np.linalg.cholesky(kernel) @ rng.normal(size=80)
    return Fit(fun, np.log([10.0, 5]), (where, seen), np.log([20.0, 12]))


FITS = [school_flu, drug_level, supernovae, smooth_kernel]
