"""Sparse Jacobians: their patterns, their steps, and whole fits beside the dense solver's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import spsolve

import jaxcg
from jaxcg import Box, least_squares
from jaxcg._squares import residuals as sizes
from jaxcg._squares.sparse import subproblem
from jaxcg._squares.sparse.detection import detect
from jaxcg._squares.sparse.pattern import Pattern
from jaxcg._squares.sparse.subproblem import Subproblem
from tests.squares.decay import by_scipy

pytestmark = pytest.mark.usefixtures("lenient")


def random_matrix(rng, m, n, in_a_row, dense_rows=0, dense_columns=0):
    rows = np.repeat(np.arange(m), in_a_row)
    places = (
        np.append(rows, np.arange(m)),
        np.append(rng.integers(n, size=rows.size), np.arange(m) % n),
    )
    matrix = scipy.sparse.coo_array((rng.normal(size=len(places[0])), places), (m, n)).tolil()
    for row in rng.choice(m, dense_rows):
        matrix[[row]] = rng.normal(size=n)
    for column in rng.choice(n, dense_columns):
        matrix[:, [column]] = rng.normal(size=(m, 1))
    return matrix.tocsr()


@pytest.mark.parametrize("seed", range(8))
def test_products_show_exactly_the_entries_and_colours_part_them(seed):
    rng, products = np.random.default_rng(seed), []
    m, n = rng.integers(1, 6000 if seed else 9, 2)
    matrix = random_matrix(rng, m, n, rng.integers(12), *rng.integers(3, size=2))

    def hits(classes, count):
        products.append(count)
        return (matrix @ (classes[:, None] == np.arange(count))).T != 0

    found = detect(hits, lambda rows: matrix[rows].toarray() != 0, m, n)
    assert (found != (matrix != 0)).nnz == 0 and sum(products) < 1000
    pattern = Pattern.of(found)
    pairs = set(zip(pattern.rows, pattern.colours[pattern.columns], strict=True))
    assert len(pairs) == len(pattern.rows) == found.nnz - n * len(pattern.dense_rows)


@pytest.mark.parametrize(("m", "n"), [(50, 10**5), (1100, 1100), (30_000, 100), (30_000, 60)])
def test_a_full_matrix_has_no_pattern(m, n):
    assert detect(lambda _, count: np.ones((count, m), bool), None, m, n) is None


def posed(matrix, damping=1e-30, earlier=None, weights=1.0):
    weights = weights * np.ones(matrix.shape[1])
    return Subproblem((matrix * weights).tocsr(), weights, damping, damping < 1e-20, earlier)


def stacked_step(matrix, damping, b):
    n = matrix.shape[1]
    stacked = np.vstack([matrix.toarray(), damping**0.5 * np.eye(n)])
    return np.linalg.lstsq(stacked, np.append(-b, np.zeros(n)))[0]


@pytest.mark.parametrize("damping", [1e-30, 1e-6, 1e-3])
@pytest.mark.parametrize("dense", [(0, 0), (2, 0), (0, 2), (1, 1)])
def test_a_step_solves_the_stacked_problem(dense, damping):
    rng = np.random.default_rng(0)
    for m, n in [(300, 200), (200, 200)]:
        matrix = random_matrix(rng, m, n, 2, *dense) + 9 * scipy.sparse.eye_array(m, n)
        b = rng.normal(size=m)
        u, is_unfinished = posed(matrix, damping).step(b)
        assert not is_unfinished
        assert_allclose(u, stacked_step(matrix, damping, b), atol=1e-7)


def test_a_singular_matrix_with_a_strong_diagonal_gets_no_lu_factor():
    matrix, b = scipy.sparse.csr_array(np.arange(1, 10).reshape(3, 3) / 10), np.eye(3)[0]
    assert_allclose(np.sum((matrix @ posed(matrix).step(b)[0] + b) ** 2), 1 / 6)


@pytest.fixture
def factors(monkeypatch):
    made, make = [], subproblem.Factor
    monkeypatch.setattr(subproblem, "Factor", lambda *a: made.append(make(*a)) or made[-1])
    return made


@pytest.mark.parametrize("in_a_row", [2, 40])
def test_a_factor_serves_a_nearby_matrix_of_full_rank_and_no_other(factors, in_a_row):
    rng = np.random.default_rng(0)
    full = random_matrix(rng, 300, 200, in_a_row) / 20 + scipy.sparse.eye_array(300, 200)
    singular = scipy.sparse.hstack([full[:, 1:], full[:, [1]]], format="csr")
    b, weights = rng.normal(size=300), 10 ** rng.uniform(-1, 0, 200)
    for matrix, change, expected in [(full, 1e-3, 1), (full, 3, 2), (singular, 1e-3, 2)]:
        factors.clear()
        (first := posed(matrix)).step(b)
        moved = (matrix * (1 + change * rng.normal(size=(300, 1)))).tocsr()
        u, _ = posed(moved, earlier=first, weights=weights).step(b)
        assert len(factors) == expected
        assert_allclose(moved @ (weights * u), moved @ stacked_step(moved, 0, b), atol=1e-4)


def test_a_well_damped_step_gains_nearly_all_with_no_factor(factors):
    rng = np.random.default_rng(0)
    matrix, b = random_matrix(rng, 300, 200, 10) / 5, rng.normal(size=300)

    def gain(u):
        return b @ b - np.sum((matrix @ u + b) ** 2) - 0.1 * u @ u

    assert gain(posed(matrix, 0.1).step(b)[0]) > 0.99 * gain(stacked_step(matrix, 0.1, b))
    assert not factors


def test_a_step_is_accurate_where_the_normal_equations_are_not_and_stays_near_at_low_rank():
    n, rng = 50_000, np.random.default_rng(0)
    second = scipy.sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n))
    u = np.sin(np.pi * np.arange(1, n + 1) / (n + 1))
    for matrix in second.tocsr(), scipy.sparse.vstack([second, second], format="csr"):
        assert_allclose(posed(matrix).step(-(matrix @ u))[0], u, atol=1e-5)
    ring = (scipy.sparse.eye_array(n, k=1) + scipy.sparse.eye_array(n, k=1 - n)).tocsr()
    ring, b = ring - scipy.sparse.eye_array(n), rng.normal(size=n)
    u = posed(ring).step(b)[0]
    assert_allclose(ring @ u + b, b.mean(), atol=1e-7)
    assert abs(u.mean()) < 10 * u.std()


N = 300
SEEN = np.sin(np.arange(N) / 20) * 0.8 + 0.1 * np.random.default_rng(0).normal(size=N)


def smoother(x, seen=SEEN):
    """With a dense row and a dense column."""
    return jnp.concatenate([jnp.tanh(x[1:]) + x[0] - seen, 9 * jnp.diff(x[1:]), x.sum()[None]])


START = np.zeros(N + 1)
ENTRIES = np.asarray(jax.jacfwd(smoother)(np.float32(START), np.float32(SEEN))) != 0


@pytest.fixture
def large(monkeypatch):
    """No Jacobian counts as small enough to hold."""
    monkeypatch.setattr(sizes, "_MOST_ENTRIES", 0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_plain_call_finds_the_pattern_and_scipys_fit(dtype, large):
    options = {"loss": "soft_l1", "f_scale": 0.1}
    expected = by_scipy(smoother, START, bounds=(-0.7, 0.7), **options)
    result = least_squares(smoother, dtype(START), dtype(SEEN), bounds=Box(-0.7, 0.7), **options)
    assert result.success and result.nhev == 0 and np.any(result.active)
    assert_allclose(result.x, expected.x, atol=1e-3 if dtype == np.float32 else 1e-6)


def test_a_pattern_that_misses_entries_costs_no_accuracy(large):
    expected = by_scipy(smoother, START).x
    for pattern in (
        ENTRIES,
        BCOO.fromdense(np.tril(ENTRIES)),
        scipy.sparse.csr_matrix(ENTRIES.shape),
    ):
        assert_allclose(least_squares(smoother, START, jac_sparsity=pattern).x, expected, atol=1e-6)
    result = jax.jit(lambda x: least_squares(smoother, x, jac_sparsity=np.tril(ENTRIES)))(START)
    assert result.success and result.nhev > 0
    assert_allclose(result.x, expected, atol=1e-6)


def test_entries_that_appear_on_the_way_are_found(large):
    def contacts(x):
        return jnp.append(x - 3 * SEEN, 5 * jnp.maximum(jnp.abs(jnp.diff(x)) - 0.2, 0) ** 2)

    result = least_squares(contacts, np.zeros(N))
    assert result.success
    assert_allclose(result.x, by_scipy(contacts, np.zeros(N)).x, atol=1e-6)


def test_a_sparse_jac_is_not_made_dense(large):
    n = 200_000  # a dense J would take 320 GB
    places = np.c_[np.arange(n), np.arange(n)]

    def jac(x):
        return BCOO((3 * x**2, places), shape=(n, n))

    def solve(x):
        return least_squares(lambda x: x**3 - 8, x, jac=jac)

    jitted = jax.jit(solve).lower(np.ones(n))
    assert "callback" not in jitted.as_text()
    for result in solve(np.ones(n)), jitted.compile()(np.ones(n)):
        assert result.is_root
        assert_allclose(result.x, 2)


def test_a_warm_plate_and_its_derivative_in_float32(float32):
    side = 70

    def balance(t, heat):
        p = jnp.pad(t, 1, constant_values=300)
        return (p[2:, 1:-1] + p[:-2, 1:-1] + p[1:-1, 2:] + p[1:-1, :-2] - 4 * t) * 71**2 + heat

    def rise(heat):
        result = least_squares(balance, start, heat, jac_sparsity=pattern)
        return result.x[35, 35] - 300, result.is_root

    start = np.full((side, side), 300, np.float32)
    pattern = jaxcg.sparsity(balance, start, 1.0)
    line = scipy.sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(side, side))
    laplacian = scipy.sparse.kronsum(line, line, format="csr") * 71**2
    assert (pattern != (laplacian != 0)).nnz == 0
    exact = np.abs(spsolve(laplacian, np.ones(side**2))).max()
    (found, is_root), slope = jax.jit(jax.value_and_grad(rise, has_aux=True))(1.0)
    assert is_root
    assert_allclose([found, slope], exact, rtol=2e-3)
    by_products = jax.jit(lambda t: least_squares(balance, t, 1.0))(start)
    assert by_products.is_root and by_products.nhev > 0
    assert_allclose(by_products.x.max() - 300, exact, rtol=1e-2)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_network_with_no_ground_has_a_root_only_if_its_sources_cancel(dtype, large):
    def balance(volts, sources):
        currents = dtype(2 + SEEN[1:]) * jnp.sinh(jnp.diff(volts))
        return jnp.diff(jnp.pad(currents, 1)) - sources

    for excess in 0, 0.01:
        sources = dtype(np.diff(np.pad(SEEN[1:], 1)) + excess)
        result = least_squares(balance, np.zeros(N, dtype), sources)
        assert result.success and result.is_root == (excess == 0)
        assert_allclose(result.residuals, -excess, atol=1e-4)


def test_a_grid_too_fine_for_float32_hides_no_bias_under_its_rounding(float32):
    def troesch(u):
        return jnp.diff(jnp.pad(u, 1, constant_values=(0, 1)), 2) * 20_001.0**2 - 5 * jnp.sinh(
            5 * u
        )

    result = least_squares(troesch, np.arange(1, 20_001, dtype=np.float32) / 20_001)
    is_right = abs(result.x[10_000] - 0.0554374) < 1e-3
    assert result.success == is_right and result.is_root == is_right


def test_residuals_of_one_sign_are_no_root_however_far_within_their_rounding(float32):
    def wire_in_kelvin(t):
        curvature = jnp.diff(jnp.pad(t, 1, constant_values=300), 2) * 3001.0**2
        return curvature + 80 * jnp.exp((t - 300) / 20)

    assert not least_squares(wire_in_kelvin, jnp.full(3000, 300.0)).is_root


def test_the_columns_of_a_pattern_are_in_the_order_of_the_leaves():
    start = [jnp.ones(2, np.float32 if k % 3 else float) for k in range(18)]

    def residuals(p):
        return jnp.diff(jnp.concatenate([leaf.astype(float) for leaf in p]))

    expected = np.diff(np.eye(36), axis=0) != 0
    assert_array_equal(jaxcg.sparsity(residuals, start).toarray(), expected)


def test_bad_patterns_are_named():
    with pytest.raises(ValueError, match=r"`jac_sparsity` has shape \(301, 600\).*\(600, 301\)"):
        least_squares(smoother, START, jac_sparsity=ENTRIES.T)
    with pytest.raises(TypeError, match="`jac_sparsity` is traced"):
        jax.jit(lambda pattern: least_squares(smoother, START, jac_sparsity=pattern))(ENTRIES)
    with pytest.raises(TypeError, match="outside `jit`"):
        jax.jit(lambda x: jaxcg.sparsity(smoother, x))(START)
    with pytest.raises(ValueError, match="not sparse"):
        jaxcg.sparsity(lambda x: x - x.mean(), np.ones(5000))


def test_a_traced_solve_borrows_no_factor_from_the_one_before(large, factors):
    solve = jax.jit(lambda x0: least_squares(smoother, x0, jac_sparsity=ENTRIES).x)
    near = solve(START) + 1e-5
    factors.clear()
    first, made = np.asarray(solve(near)), len(factors)
    assert_array_equal(solve(near), first)
    assert len(factors) == 2 * made > 0
