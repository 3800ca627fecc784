"""Solve one problem twice, in this process."""

import resource
import time

import jax
import numpy as np
import scipy.optimize

import jaxcg
from benchmarks.sparse.problem import gauss_newton


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def by_scipy(make):
    """x, and the seconds that SciPy's `least_squares` takes with the pattern."""
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    problem = make(rng)
    residuals, data = jax.jit(problem.residuals), jax.device_put(problem.data)
    pattern = problem.jacobian(problem.x0 + 1e-3 * rng.normal(size=problem.x0.size)) != 0
    began = time.perf_counter()
    end = scipy.optimize.least_squares(
        lambda x: np.array(residuals(x, *data)), problem.x0, jac_sparsity=pattern
    )
    return end.x, time.perf_counter() - began


def run(make, is_ours, *size):
    """x, its success, the seconds of a first call and a second, and the memory added."""
    jax.config.update("jax_enable_x64", True)
    problem, seconds = make(np.random.default_rng(0), *size), []
    residuals, before = jax.jit(problem.residuals), peak_megabytes()
    for _ in range(2):
        began = time.perf_counter()
        if is_ours:
            result = jaxcg.least_squares(problem.residuals, problem.x0, problem.data)
            x, success = np.asarray(result.x), bool(result.success)
        else:
            x, success = gauss_newton(problem, residuals), True
        seconds.append(time.perf_counter() - began)
    return x, success, np.array(seconds), peak_megabytes() - before
