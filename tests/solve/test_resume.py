"""Stepping, stopping, saving and resuming."""

import pathlib
import subprocess
import sys

import chex
import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest

import jaxcg
from jaxcg import Status
from tests.common import START, rosenbrock

ROOT = pathlib.Path(__file__).parents[2]


@pytest.mark.parametrize("method", ["bfgs", "spectral"])
def test_a_broken_run_is_the_unbroken_one(method):
    solver = jaxcg.Solver(rosenbrock, method)
    start = solver.init(START)
    assert (start.status, start.nit, start.nfev) == (Status.RUNNING, 0, 1)
    assert not solver.result(start).success
    unbroken = solver.run(start)

    state = solver.step(solver.step(start))
    assert state.nit == 2
    for limit, status in [({"maxiter": 9}, Status.MAX_ITERATIONS), ({"gtol": 0.1}, 0)]:
        state = jaxcg.Solver(rosenbrock, method, **limit).run(state)
        assert state.status == status
    chex.assert_trees_all_equal(solver.run(state), unbroken)
    chex.assert_trees_all_equal(solver.step(unbroken), unbroken)
    assert solver.result(unbroken).success


def test_no_nan_enters_the_state_where_gradients_are_equal():
    def huber(x):
        return jax.numpy.where(abs(x) < 1, x**2 / 2, abs(x) - 0.5)

    for method in ["dai-liao", "newton-spectral", "lbfgs"]:
        solver = jaxcg.Solver(huber, method)
        state = solver.init(50.0)
        while state.status == Status.RUNNING:
            state = solver.step(state)
            assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(state))
        assert abs(state.x) <= 1e-6


def test_a_history_grows_with_maxiter():
    short, long = (jaxcg.Solver(rosenbrock, history=True, maxiter=m) for m in (4, 200))
    resumed = long.result(long.run(short.run(short.init(START))))
    assert resumed.success
    assert len(resumed.history.fun) == resumed.nit + 1
    assert np.all(np.diff(resumed.history.fun) < 0)


def test_a_new_process_continues_exactly(tmp_path):
    solver = jaxcg.Solver(rosenbrock, "lbfgs")
    state = solver.step(solver.step(solver.step(solver.init(START))))
    np.savez(tmp_path / "plain.npz", *jax.tree.leaves(state))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "orbax", state)
    script = f"""
import jax, numpy as np, orbax.checkpoint as ocp, jaxcg
from tests.common import START, rosenbrock
jax.config.update("jax_enable_x64", True)
solver = jaxcg.Solver(rosenbrock, "lbfgs")
like = solver.init(0 * START)
plain = jax.tree.unflatten(jax.tree.structure(like), np.load(r"{tmp_path}/plain.npz").values())
orbax = ocp.StandardCheckpointer().restore(r"{tmp_path}/orbax", like)
np.save(r"{tmp_path}/ends.npy", [solver.run(state).x for state in (plain, orbax)])
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT)
    np.testing.assert_array_equal(np.load(tmp_path / "ends.npy"), [solver.run(state).x] * 2)


def test_a_state_that_does_not_belong_is_refused():
    solver = jaxcg.Solver(rosenbrock, "lbfgs")
    state = solver.init(START)
    with pytest.raises(ValueError, match="same `method`"):
        jaxcg.Solver(rosenbrock, "dai-liao").step(state)
    with pytest.raises(ValueError, match="upgrade jaxcg"):
        solver.run(state._replace(format=np.int32(99)))
    with pytest.raises(TypeError, match=r"Solver\.init"):
        solver.run(START)
