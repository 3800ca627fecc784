"""The fit that most tests of least squares share."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

BOTH = pytest.mark.parametrize("dtype", [np.float32, np.float64])
TIMES, NOISE = np.linspace(0, 4, 40), np.random.default_rng(0).normal(size=40)
SEEN, START = 3 * np.exp(-1.3 * TIMES) + 0.5 + 0.02 * NOISE, np.array([1.0, 0.3, 0.0])
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}


def decay(p, seen=SEEN):
    return p[0] * jnp.exp(-p[1] * TIMES.astype(p.dtype)) + p[2] - jnp.asarray(seen, p.dtype)


def by_scipy(residuals, x0, **options):
    # Older versions of SciPy write into these arrays.
    values, slopes = jax.jit(residuals), jax.jit(jax.jacfwd(residuals))
    functions = lambda x: np.array(values(x)), np.float64(x0), lambda x: np.array(slopes(x))
    return scipy.optimize.least_squares(*functions, **TIGHT | options)
