"""The part of set 5 on which constants were tuned: values that carry an inner solver's noise."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.ode import odeint

from benchmarks.fits.fit import Fit


def noisy(squares, tolerance, x0, data, near, tight=1e-12):
    """The fit of `squares(tolerance, x, *data)`, judged by the same with a tight tolerance."""
    loose, exact = (functools.partial(squares, t) for t in (tolerance, tight))
    return Fit(loose, x0, data, near, exact=exact)


def ode_fit(rng, path, tolerance, x0, truth, times, scatter):
    def squares(tolerance, p, times, seen):
        solve = functools.partial(odeint, rtol=tolerance, atol=tolerance, mxstep=5000)
        return jnp.sum((path(solve, p, times) - seen) ** 2)

    seen = np.asarray(path(odeint, jnp.array(truth), times))
    return noisy(
        squares, tolerance, x0, (times, seen + scatter * rng.normal(size=seen.shape)), truth
    )


def cooling(rng):
    def path(solve, p, minutes):
        return solve(lambda heat, _, p: p[1] * (p[2] - heat), p[0], minutes, p)

    return ode_fit(rng, path, 1e-4, [80, 0.1, 15], [92, 0.06, 21], np.arange(0.0, 60, 2), 0.4)


def predators(rng):
    def change(animals, _, p):
        prey, hunters = animals
        return jnp.stack([prey * (p[0] - p[1] * hunters), hunters * (p[2] * prey - p[3])])

    def path(solve, p, years):
        return solve(change, jnp.array([30, 4], p.dtype), years, p)

    truth = [0.55, 0.028, 0.024, 0.8]
    return ode_fit(rng, path, 1e-6, [0.5, 0.025, 0.025, 0.9], truth, np.arange(15.0), 2)


def exact_pendulum(rng):
    """Data with no scatter, so that the noise is as large as f."""

    def path(solve, p, seconds):
        def change(s, _, p):
            return jnp.stack([s[1], -p[0] * jnp.sin(s[0]) - p[1] * s[1]])

        return solve(change, jnp.array([1, 0], p.dtype), seconds, p)[:, 0]

    truth = [rng.uniform(9, 10), 0.3]
    return ode_fit(rng, path, 1e-5, [8.5, 0.5], truth, np.linspace(0, 4, 30), 0)


def heated_bar(rng):
    """An inner solve by conjugate gradients, for the conductivity of each third."""

    def temperatures(tolerance, logs):
        links = jnp.repeat(jnp.exp(logs), 40)

        def flow(heat):
            return 0.01 * heat - jnp.diff(links * jnp.diff(jnp.pad(heat, 1)))

        return jax.scipy.sparse.linalg.cg(flow, jnp.ones(119, logs.dtype), tol=tolerance)[0]

    def squares(tolerance, logs, seen):
        return jnp.sum((temperatures(tolerance, logs) - seen) ** 2)

    truth = np.log([2.0, 0.5, 1.2])
    seen = temperatures(1e-12, truth) + 0.5 * rng.normal(size=119)
    return noisy(squares, 1e-4, np.zeros(3), (seen,), truth)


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


FITS = [
    cooling,
    predators,
    exact_pendulum,
    heated_bar,
    school_flu,
    drug_level,
    supernovae,
    smooth_kernel,
]
