"""The damped steps of `least_squares`, beside NumPy's."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxcg._squares import matrix as dense


def solver(tiny, monkeypatch):
    @jax.jit
    def step(matrix, b, damping):
        held, eps = dense.Matrix(matrix), float(np.finfo(matrix.dtype).eps)
        weights = np.ones(matrix.shape[1], matrix.dtype)
        return held.solver(weights, held.column_norms()).step(b, damping, eps, False)

    monkeypatch.setattr(dense, "_MOST_TINY", 10**6 * tiny)
    return step


def with_singular_values(values, m, n, rng):
    left, right = (np.linalg.qr(rng.normal(size=(k, len(values))))[0] for k in (m, n))
    return left * values @ right.T


@pytest.mark.parametrize("tiny", [True, False], ids=["Gram-Schmidt", "SVD"])
@pytest.mark.parametrize(("m", "n"), [(12, 5), (3, 5)])
def test_a_step_solves_the_stacked_problem(m, n, tiny, monkeypatch):
    step, rng = solver(tiny, monkeypatch), np.random.default_rng(0)
    for damping in np.tile([0, 1e-9, 0.1, 10], 5):
        matrix = with_singular_values(np.geomspace(1, 1e-3, min(m, n)), m, n, rng)
        matrix, b = matrix * (np.arange(n) != 2)[None], rng.normal(size=m)
        stacked = np.vstack([matrix, damping**0.5 * np.eye(n)])
        expected = np.linalg.lstsq(stacked, np.append(-b, np.zeros(n)))[0]
        found = step(matrix, b, damping)
        assert_allclose(found.u, expected, atol=1e-8 * np.abs(expected).max())
        least = np.linalg.svd(matrix, compute_uv=False)[min(m, n - 1) - 1]
        # Under damping, Gram–Schmidt cannot tell a null space from a tiny singular value.
        assert found.is_undamped == (damping <= (0 if tiny and m < n else least**2))


@pytest.mark.parametrize("tiny", [True, False], ids=["Gram-Schmidt", "SVD"])
def test_the_condition_number_is_not_squared(tiny, monkeypatch):
    step, rng = solver(tiny, monkeypatch), np.random.default_rng(0)
    for _ in range(20):
        matrix, u = with_singular_values(np.geomspace(1, 1e-5, 4), 30, 4, rng), rng.normal(size=4)
        found = step(np.float32(matrix), np.float32(-matrix @ u), np.float32(0))
        assert_allclose(found.u, u, atol=0.05)


@pytest.mark.parametrize("tiny", [True, False], ids=["Gram-Schmidt", "SVD"])
def test_a_step_has_no_part_along_what_only_rounding_shows(tiny, monkeypatch):
    step, rng = solver(tiny, monkeypatch), np.random.default_rng(0)
    for rank in np.tile([1, 3, 7], 5):
        matrix, b = with_singular_values(np.ones(rank), 30, 8, rng), rng.normal(size=30)
        assert_allclose(step(matrix, b, 0.0).u, -matrix.T @ b, atol=1e-9)
