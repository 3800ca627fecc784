"""The half of set 5 on which constants were tuned: values that carry an inner solver's noise."""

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


FITS = [cooling, predators, exact_pendulum, heated_bar]
