"""What callers of SciPy's own methods rely on."""

import concurrent.futures
import contextvars
import itertools
import multiprocessing
import sqlite3
from multiprocessing.pool import ThreadPool

import jax
import numpy as np
import pytest
import scipy.optimize as so
from numpy.testing import assert_allclose, assert_array_equal

import jaxcg
from tests.common import rosenbrock
from tests.scipy.test_scipy import X0, counted, solve

pytestmark = pytest.mark.usefixtures("float32")


@pytest.mark.parametrize("method", ["auto", "dai-liao"])
def test_the_users_code_runs_as_in_a_plain_call(method):
    connection, setting = sqlite3.connect(":memory:"), contextvars.ContextVar("setting")

    def fun(x):
        assert connection.execute("select 1").fetchone() == (setting.get(),)
        assert np.exp(-720.0) > 0 and np.geterr()["divide"] == "raise"
        if interrupt and so.rosen(x) < 1:
            raise KeyboardInterrupt
        return so.rosen(x)

    setting.set(1)
    with np.errstate(divide="raise"):
        interrupt = False
        assert solve(fun, method).success
        interrupt = True
        with pytest.raises(KeyboardInterrupt):
            solve(fun, method)
    connection.close()


def test_it_takes_the_steps_of_minimize():
    path = solve(method="dai-liao", options={"return_all": True, "maxiter": 12}).allvecs
    with jax.enable_x64(True):
        ours = jaxcg.minimize(rosenbrock, X0, method="dai-liao", maxiter=12, history="iterates")
    assert_allclose(path, ours.history.x, rtol=1e-7)


def test_ways_of_stopping():
    def path(**options):
        result = solve(options={"return_all": True, "maxiter": np.inf, "gtol": 0} | options)
        assert result.success
        assert_array_equal(result.allvecs[-1], result.x)
        return np.array(result.allvecs)

    def holds_last(flags):
        return list(flags) == [False] * (len(flags) - 1) + [True]

    for norm in (1, -np.inf):
        gradients = map(so.rosen_der, path(norm=norm, gtol=1e-2))
        assert holds_last([np.linalg.norm(g, norm) <= 1e-2 for g in gradients])
    values = so.rosen(path(ftol=1e-3).T)
    assert holds_last(-np.diff(values) <= 1e-3 * np.maximum(values[:-1], 1))
    points = path(xrtol=1e-3)
    steps, sizes = (np.linalg.norm(rows, axis=1) for rows in (np.diff(points, axis=0), points[1:]))
    assert holds_last(steps <= 1e-3 * (1e-3 + sizes))

    for jac in (so.rosen_der, None):
        result = solve(
            fun := counted(so.rosen), jac=jac, tol=0, options={"maxfun": 39.5, "maxiter": 100.1}
        )
        assert (result.status, result.success) == (1, False) and "`maxfun`" in result.message
        assert 15 < fun.calls == result.nfev <= 40


@pytest.mark.parametrize(
    ("options", "moves"),
    [
        ({"eps": [1e-3, 1e-4, 1e-5]}, [1e-3, 1e-4, 1e-5]),
        ({"finite_diff_rel_step": 0.01}, [0.012, 0.01, 0.01]),
    ],
)
def test_the_steps_of_differences(options, moves):
    points, batches = [], []

    def workers(function, inputs):
        batches.append(1)
        return map(function, inputs)

    def fun(x):
        points.append(x)
        return so.rosen(x)

    result = solve(fun, jac=None, options=options | {"maxiter": 0, "workers": workers})
    assert_allclose(np.abs(np.array(points) - X0).max(0), moves)
    assert_allclose(result.jac, so.rosen_der(np.array(X0)), rtol=0.01)
    assert batches == [1]


def test_the_options_of_the_search_hold_at_every_step():
    path = solve(options={"c1": 0.2, "c2": 0.3, "return_all": True, "maxiter": 15}).allvecs
    for before, after in itertools.pairwise(path):
        slopes = [so.rosen_der(x) @ (after - before) for x in (before, after)]
        assert so.rosen(after) - so.rosen(before) <= 0.2 * slopes[0]
        assert slopes[1] >= 0.3 * slopes[0]


def test_inverse_hessians():
    result = solve()
    exact = np.linalg.inv(so.rosen_hess(result.x))
    assert_allclose(result.hess_inv, exact, rtol=1e-2)

    limited = solve(options={"maxcor": 4, "maxiter": 9, "return_all": True})
    step = limited.allvecs[-2] - limited.allvecs[-3]
    change = so.rosen_der(limited.allvecs[-2]) - so.rosen_der(limited.allvecs[-3])
    assert limited.hess_inv.n_corrs == 4
    assert_allclose(limited.hess_inv.todense() @ change, step, rtol=1e-8)

    matrix = np.linalg.inv(exact)
    call = {"jac": lambda x: matrix @ x, "tol": 1e-9, "options": {"hess_inv0": exact}}
    newton = solve(lambda x: x @ matrix @ x / 2, **call)
    assert (newton.success, newton.nfev) == (True, 2)
    with pytest.raises(ValueError, match="`hess_inv0`"):
        solve(options={"hess_inv0": -np.eye(3)})


@pytest.mark.parametrize("method", ["auto", jaxcg.newton_spectral(hessian="products")])
def test_no_difference_leaves_the_bounds(method):
    bounds = so.Bounds([-np.inf, 0.4, 0.7], [0.5, np.inf, 0.7])

    def fun(x):
        assert np.all((bounds.lb <= x) & (x <= bounds.ub))
        return so.rosen(x)

    expected = so.minimize(so.rosen, [0.4, 1, 1], jac=so.rosen_der, bounds=bounds, tol=1e-14)
    for given, options in [
        (bounds, {}),
        (([None, 0.5], [0.4, None], [0.7, 0.7]), {"eps": 1e-9, "workers": 1}),
    ]:
        call = {"method": jaxcg.as_scipy(method), "bounds": given, "options": options}
        result = so.minimize(fun, [0.4, 1, 1], **call)
        assert result.success and result.x[0] == 0.5 and np.isnan(result.jac[2])
        assert_allclose(result.x, expected.x, atol=1e-6)


def test_two_lists_are_two_pairs_as_in_scipy():
    call = {"jac": so.rosen_der, "method": jaxcg.as_scipy()}
    assert_allclose(so.minimize(so.rosen, [0, 0], bounds=([0, 0.5], [0, 2]), **call).x, [0.5, 0.25])
    with pytest.raises(TypeError, match="Box"):
        so.minimize(so.rosen, [0, 0], bounds=(np.zeros(2), np.ones(2)), **call)


def test_a_process_pool():
    call = {"jac": so.rosen_der, "method": jaxcg.as_scipy()}
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_allclose(pool.submit(so.minimize, so.rosen, X0, **call).result().x, 1)


def test_a_forked_process_is_told_instead_of_hanging(monkeypatch):
    solve()
    monkeypatch.setattr("os.getpid", lambda: -1)
    with pytest.raises(RuntimeError, match="spawn"):
        solve()


def test_maxls_limits_the_trials_on_a_line():
    def trials(**options):
        points = []

        def fun(x):
            points.append(x)
            return (x[0] - 1e9) ** 2

        options |= {"maxiter": 1}
        so.minimize(
            fun, [1.0], jac=lambda x: 2 * (x - 1e9), method=jaxcg.as_scipy(), options=options
        )
        return len(points) - 1

    # One more goes back to the lowest trial.
    assert trials(maxls=1) == 2 < trials()


def test_a_number_of_workers_opens_a_pool_of_that_size(monkeypatch):
    sizes = []
    monkeypatch.setattr("multiprocessing.Pool", lambda n: sizes.append(n) or ThreadPool(n))
    result = solve(jac=None, options={"workers": 2})
    assert sizes == [2]
    assert_array_equal(result.x, solve(jac=None).x)
