"""A program that keeps being called moves to the `while_loop`; and Ctrl-C stops either."""

import _thread
import functools
import itertools
import signal

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg._solve import hand_over, plain_calls
from tests.common import START, rosenbrock
from tests.drivers.test_compiling import compiled_by


@pytest.fixture(autouse=True)
def _nothing_counted(monkeypatch):
    monkeypatch.setattr(hand_over, "_passes", {})


def valley(x, c):
    return rosenbrock(x - c), jnp.sum(x)


def first_handed_over(solve, monkeypatch):
    """The number of the first call that drives no pass from Python, with each result so far."""
    driven, results, advance = [], [], plain_calls.Solve.advance
    monkeypatch.setattr(plain_calls.Solve, "advance", lambda *a: driven.append(1) or advance(*a))
    for call in range(400):
        driven.clear()
        results.append(solve(call))
        if not driven:
            return call, results
    return None, results


def test_it_goes_by_the_count_of_evaluations(monkeypatch):
    solve = functools.partial(jaxcg.minimize, valley, START, has_aux=True, method="bfgs")
    call, results = first_handed_over(lambda call: solve(call / 1000), monkeypatch)
    evaluations = np.cumsum([int(result.nfev) for result in results])
    assert evaluations[call - 2] < 4000 <= evaluations[call - 1]
    chex.assert_trees_all_equal(results[-1], jax.jit(solve)(call / 1000))
    chex.assert_trees_all_equal_shapes_and_dtypes(results[0], results[-1])
    assert not compiled_by(solve, 0.5)[0]


def test_a_long_solve_must_be_repeated_too_and_then_goes_in_stretches(monkeypatch):
    monkeypatch.setattr(plain_calls, "_HAND_OVER_PASSES", 100)
    monkeypatch.setattr(plain_calls, "_LEAST_ITERATIONS", 1)
    monkeypatch.setattr(plain_calls, "_WORK_AT_A_TIME", 2e4)
    options = {"has_aux": True, "history": True, "maxiter": 99, "method": "bfgs"}
    solver = jaxcg.Solver(valley, **options)
    state, unbroken = (
        solver.init(START, 0.0),
        jax.jit(lambda: solver.run(solver.init(START, 0.0), 0.0))(),
    )
    assert unbroken.nit > 30

    call, states = first_handed_over(lambda _: solver.run(state, 0.0), monkeypatch)
    assert call == 10
    call, results = first_handed_over(
        lambda _: jaxcg.minimize(valley, START, 0.0, **options), monkeypatch
    )
    assert call == 10
    for result in (results[-1], solver.result(states[-1], 0.0)):
        assert result.success and len(result.history.fun) == result.nit + 1
        np.testing.assert_allclose(result.history.fun[:30], unbroken.history.fun[:30], rtol=1e-5)


def test_a_watched_or_dear_call_stays_pass_by_pass(monkeypatch):
    def dear(x):
        return jnp.mean(jnp.cosh(x[0] - jnp.linspace(0, 1, 10**6))) + x[1:] @ x[1:]

    monkeypatch.setattr(plain_calls, "_HAND_OVER_PASSES", 1)
    for fun, options in [(rosenbrock, {"callback": id}), (dear, {})]:
        jaxcg.minimize(fun, START, maxiter=2, **options)
        assert not compiled_by(jaxcg.minimize, fun, START, maxiter=2, **options)[0]


def test_ctrl_c_stops_a_plain_solve_within_an_evaluation(request):
    # A shell ignores Ctrl-C for a job in the background, and Python then sets no handler.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))

    def count(_):
        if next(calls) == 20:
            _thread.interrupt_main()

    def fun(x):
        jax.debug.callback(count, x)
        return rosenbrock(x)

    calls = itertools.count(1)
    # If it comes while the callback runs in this thread, JAX wraps it.
    with pytest.raises((KeyboardInterrupt, jax.errors.JaxRuntimeError)):
        jaxcg.minimize(fun, START)
    assert next(calls) <= 22
    assert jaxcg.minimize(fun, START).nfev > 40
