"""Two libraries fit their own models through jaxcg, and agree with their usual optimiser."""

import jax
import jax.numpy as jnp
import numpy as np
import pyhf
import pytest
import scipy.optimize as so
import tinygp
from numpy.testing import assert_allclose

import jaxcg

pytestmark = pytest.mark.usefixtures("lenient")


def test_a_gaussian_process_of_tinygp():
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(0, 100, 60))
    seen = 20 * np.sin(times / 6) + 300 + rng.normal(size=60)

    def loss(p):
        kernel = jnp.exp(p[0]) * tinygp.kernels.Matern52(jnp.exp(p[1]))
        process = tinygp.GaussianProcess(kernel, times, diag=jnp.exp(p[2]), mean=p[3])
        return -process.log_probability(seen)

    x0 = np.array([5, 2, 0, 280.0])
    usual = so.minimize(jax.jit(jax.value_and_grad(loss)), x0, jac=True, method="BFGS", tol=1e-7)
    result = jaxcg.minimize(loss, x0)
    assert result.success
    assert_allclose(result.x, usual.x, rtol=1e-5, atol=1e-5)


class Jaxcg(pyhf.optimize.scipy_optimizer):
    """pyhf fixes a parameter by a constraint, which equal bounds replace."""

    def _minimize(self, minimizer, func, x0, do_grad=False, bounds=None, fixed_vals=None, **_):
        bounds = list(bounds)
        for index, value in fixed_vals or []:
            bounds[index] = value, value
        return minimizer(func, x0, jac=do_grad, bounds=bounds, method=jaxcg.as_scipy())


@pytest.mark.parametrize(("counts", "on_bound"), [([62.0, 63.0], False), ([45.0, 48.0], True)])
def test_a_likelihood_of_pyhf(counts, on_bound):
    model = pyhf.simplemodels.uncorrelated_background([12.0, 11.0], [50.0, 52.0], [3.0, 7.0])
    data, fits = counts + model.config.auxdata, []
    for optimiser in (Jaxcg(), pyhf.optimize.scipy_optimizer(tolerance=1e-12)):
        pyhf.set_backend("numpy", optimiser)
        fits.append([pyhf.infer.mle.fit(data, model), pyhf.infer.mle.fixed_poi_fit(2, data, model)])
    assert_allclose(*fits, atol=1e-5)
    assert (fits[0][0][model.config.poi_index] == 0) == on_bound
