"""`as_scipy`, with objectives that JAX cannot trace."""

import math
import multiprocessing

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize as so
from numpy.testing import assert_allclose

import jaxcg
from jaxcg._scipy.differences import Differences, Options

X0 = [-1.2, 1.0, 0.7]
pytestmark = pytest.mark.usefixtures("float32")


def counted(function):
    def wrapper(x, *args):
        assert (type(x), x.dtype) == (np.ndarray, np.float64)
        assert jnp.result_type(float) == np.float32
        wrapper.calls += 1
        return function(x, *args)

    wrapper.calls = 0
    return wrapper


def solve(fun=so.rosen, method="auto", **options):
    return so.minimize(fun, X0, method=jaxcg.as_scipy(method), **{"jac": so.rosen_der} | options)


@pytest.mark.parametrize("method", ["auto", "dai-liao", "newton-spectral"])
def test_it_keeps_float64_and_true_counts(method):
    fun, jac = counted(so.rosen), counted(so.rosen_der)
    result = solve(fun, method, jac=jac, tol=1e-10)
    assert isinstance(result, so.OptimizeResult)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-9)
    assert_allclose(result.jac, so.rosen_der(result.x))
    assert (result.nfev, result.njev) == (fun.calls, jac.calls)


@pytest.mark.parametrize("jac", [True, None, "3-point"])
def test_other_forms_of_jac_with_args(jac):
    def fun(x, shift):
        value = math.fsum([so.rosen(x - shift)])
        return (value, so.rosen_der(x - shift)) if jac is True else value

    result = solve(fun, jac=jac, args=(0.5,))
    assert result.success
    assert_allclose(result.x, 1.5, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "function"), [("hess", so.rosen_hess), ("hessp", so.rosen_hess_prod)]
)
def test_newton_uses_the_hessian_given(name, function):
    function = counted(function)
    result = solve(method="newton-spectral", **{name: function})
    assert result.success
    assert result.nhev == function.calls >= result.nit


def test_a_preconditioner_runs_on_the_host():
    inverse = counted(lambda v: np.linalg.solve(so.rosen_hess(np.ones(3)), v))
    assert solve(method=jaxcg.lbfgs(preconditioner=inverse)).success
    assert inverse.calls


def test_options_and_callbacks(capsys):
    seen = []
    result = solve(callback=seen.append, options={"maxiter": 4, "disp": True})
    assert (result.status, result.nit, len(seen)) == (1, 4, 4)
    assert_allclose(seen[-1], result.x)
    assert "maxiter" in capsys.readouterr().out

    def stop_low(intermediate_result):
        if intermediate_result.fun < 1:
            raise StopIteration

    result = solve(callback=stop_low)
    assert result.status == jaxcg.Status.STOPPED
    assert 1e-3 < result.fun < 1
    with pytest.warns(so.OptimizeWarning, match="adaptive"):
        solve(options={"adaptive": 1})


def test_the_objectives_exception_comes_through():
    def failing(x):
        if fun.calls == 7:
            raise ZeroDivisionError("mine")
        return so.rosen(x)

    fun = counted(failing)
    with pytest.raises(ZeroDivisionError, match="mine"):
        solve(fun)
    assert fun.calls == 7
    with pytest.raises(ValueError, match=r"`fun`.*one real scalar"):
        solve(lambda x: x)


def test_basinhopping():
    def fun(x):
        return math.cos(14.5 * x[0] - 0.3) + (x[0] + 0.2) * x[0]

    result = so.basinhopping(
        fun, [1.0], niter=40, rng=0, minimizer_kwargs={"method": jaxcg.as_scipy()}
    )
    assert_allclose(result.x, -0.195, atol=1e-3)


@pytest.mark.parametrize("rate", [3e-6, 3e-12, 0.3])
@pytest.mark.parametrize("share", [0, 1 / 3, 3])
def test_differences_suit_an_unknown_of_any_size(rate, share):
    times = np.linspace(0, 3 / rate, 50)
    seen = 2 * np.exp(-rate * times) + 0.01 * np.cos(np.arange(50))

    def misfit(p):
        return p[1] * np.exp(-p[0] * times) - seen

    best = so.least_squares(lambda p: misfit(p * [rate, 1]), [1, 2], xtol=1e-14).x * [rate, 1]
    result = so.minimize(
        lambda p: np.sum(misfit(p) ** 2),
        [share * rate, 1],
        bounds=[(0, None)] * 2,
        method=jaxcg.as_scipy(),
    )
    assert result.success
    assert_allclose(result.x, best, rtol=1e-5)


def test_noise_does_not_shorten_the_steps_of_differences():
    def values(points):
        return np.array([noisy(point) for point in points])

    def noisy(x):
        return 1 + x[0] + 1e-4 * np.sin(1e15 * x[0] + 1)

    steps = Differences(Options(), np.array([-np.inf]), np.array([np.inf]))
    for x in np.array([[1e-9], [2e-9], [0]]):
        assert abs(steps.gradient(values, x, noisy(x))[0]) < 1e-4 / 6e-6 + 1


def in_jax(x):
    return float(jnp.sum((jnp.asarray(x) - 1) ** 2))


def test_workers_do_not_fork_an_objective_that_uses_jax(monkeypatch):
    monkeypatch.delattr(multiprocessing, "Pool")
    result = so.minimize(in_jax, [0, 3], method=jaxcg.as_scipy(), options={"workers": 2})
    assert_allclose(result.x, 1, atol=1e-5)
