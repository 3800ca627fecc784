"""`Solver.restart`: new arguments, and the curvature learned."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcg
from jaxcg import Status
from tests.common import compilations

RNG = np.random.default_rng(0)
ROOT, CENTRES = RNG.normal(size=(12, 8)) * np.logspace(0, 1, 8), RNG.normal(size=(4, 8))


def bowl(x, centre):
    return jnp.sum((ROOT @ (x - centre)) ** 2) + centre[0]


@pytest.mark.parametrize("method", ["dai-liao", "newton-spectral", "lbfgs", "ssbroyden"])
def test_it_starts_again_from_the_same_point_and_compiles_nothing(method):
    solver = jaxcg.Solver(bowl, method, history=True, maxiter=3000)
    ended = solver.run(solver.init(np.zeros(8), CENTRES[0]), CENTRES[0])
    with compilations() as compiled:
        state = solver.restart(ended, CENTRES[1])
    assert not compiled
    assert (ended.status, state.status, state.nit, state.nfev) == (0, Status.RUNNING, 0, 1)
    assert_array_equal(state.x, ended.x)
    assert_allclose(state.fun, bowl(state.x, CENTRES[1]))
    result = solver.result(solver.run(state, CENTRES[1]), CENTRES[1])
    assert result.success and result.history.fun[0] == state.fun
    assert_allclose(result.x, CENTRES[1], atol=1e-6)
    if method == "ssbroyden":  # with the Hessian known, the first step is the last
        assert_allclose(result.history.fun[1], CENTRES[1, 0], rtol=1e-9)


def test_no_pair_spans_the_change_under_scan():
    solver = jaxcg.Solver(bowl, jaxcg.lbfgs(memory=20, rescale=False), maxiter=4)

    def sweep(state, centre):
        state = solver.run(solver.restart(state, centre), centre)
        return state, state.nit

    state, counts = jax.lax.scan(sweep, solver.init(np.zeros(8), CENTRES[0]), CENTRES)
    assert_array_equal(counts, 4)
    steps, changes = (np.asarray(ring[0]) for ring in state.memory[:2])
    assert steps.any(axis=1).sum() == 12
    assert_allclose(changes, 2 * steps @ ROOT.T @ ROOT, rtol=1e-7)
