"""The published forms reproduce their papers, and the defaults solve the same problems."""

import functools
import itertools

import jax
import numpy as np
import pytest

import jaxcg
from benchmarks.papers import tables
from jaxcg import problems, published


@functools.cache
def of_one_size(paper, n):
    """A paper's problems of this size as one objective, which spares a compilation for each."""
    found = ((row["problem"], tables.problem(row)) for row in tables.rows(paper))
    alike = {name: problem for name, problem in found if problem.x0.size == n}
    return list(alike), jax.jit(lambda x, i: jax.lax.switch(i, [p.fun for p in alike.values()], x))


def solve(paper, row, method):
    x0 = tables.problem(row).x0
    names, fun = of_one_size(paper, x0.size)
    index = np.int32(names.index(row["problem"]))
    return jaxcg.minimize(fun, x0, index, method=method, **tables.STOPPING[paper])


def test_newton_spectral():
    results = {
        row["problem"]: (row, solve("newton-spectral", row, published.newton_spectral()))
        for row in tables.rows("newton-spectral")
        if tables.problem(row).x0.size in (2, 4, 10, 30, 50)
    }
    assert sum(not result.success for _, result in results.values()) <= 1
    for number in ("290", "291", "292", "293", "308", "314", "352"):
        row, result = results[number]
        assert result.nfev - result.nit - 1 == int(row["m10_backtracks"])


def test_modified_fr():
    rows = tables.rows("modified-fr")
    modified = [solve("modified-fr", row, published.modified_fr()) for row in rows]
    assert sum(bool(result.success) for result in modified) >= 17
    # From its symmetric start, rounding decides which minimum Biggs's problem is led to.
    steady = [i for i, row in enumerate(rows) if row["problem"] != "biggs_exp6"]
    printed = sum(int(rows[i]["u0.005_iterations"]) for i in steady)
    assert sum(int(modified[i].nit) for i in steady) <= 1.2 * printed
    total = sum(int(result.nit) for result in modified)
    plain = (solve("modified-fr", row, tables.plain_fletcher_reeves()).nit for row in rows)
    assert any(spent > total for spent in map(int, itertools.accumulate(plain)))


@pytest.mark.parametrize(
    "row",
    [
        r
        for r in tables.rows("modified-prp")
        if r["n"] == "3000" and not tables.problem(r).several_minima
    ],
    ids=lambda row: row["problem"],
)
def test_modified_prp(row):
    result = solve("modified-prp", row, published.modified_prp())
    assert tables.reaches_printed_minimum(row, result)
    np.testing.assert_allclose(result.fun, tables.problem(row).minimum, rtol=1e-6, atol=1e-5)


@pytest.mark.parametrize(
    ("paper", "name"),
    [
        *(("newton-spectral", number) for number in ("204", "314", "352", "379")),
        *(
            ("modified-fr", name)
            for name in ("brown_dennis", "bard", "kowalik_osborne", "penalty_1")
        ),
        *(("modified-prp", name) for name in ("hager", "cosine", "extended_penalty")),
    ],
)
def test_the_defaults_reach_the_known_minimum_where_rounding_is_hardest(paper, name):
    row = next(row for row in tables.rows(paper) if row["problem"] == name)
    result = solve(paper, row, paper)
    assert result.success
    np.testing.assert_allclose(result.fun, tables.problem(row).minimum, rtol=2e-4)


def test_values_at_the_standard_starts():
    """Worked out from the definitions."""
    expected = {
        "rosenbrock": 24.2,
        "beale": 14.203125,
        "helical_valley": 2500,
        "wood": 19192,
        "tp256": 215,
        "tp288": 5 * 215,
        "tp286": 10 * 24.2,
    }
    for name, value in expected.items():
        problem = problems.get(name)
        np.testing.assert_allclose(problem.fun(problem.x0), value)


def test_the_integral_equation_against_its_double_sum():
    x = np.random.default_rng(0).normal(size=7)
    t = np.arange(1, 8) / 8
    u = (x + t + 1) ** 3
    kernel = np.minimum.outer(t, t) * (1 - np.maximum.outer(t, t))
    fun = problems.get("discrete_integral_equation", 7).fun
    np.testing.assert_allclose(fun(x), np.sum((x + kernel @ u / 16) ** 2))


def test_sizes_and_names():
    assert problems.get("Extended-Rosenbrock", 6).x0.tolist() == [-1.2, 1] * 3
    collections = ["schittkowski", "more-garbow-hillstrom", "andrei"]
    assert [len(problems.names(name)) for name in collections] == [27, 13, 25]
    for arguments, message in [
        (("wood", 5), "has 4 unknowns"),
        (("dixmaana", 10), "multiple of 3"),
        (("rosenbrok",), "Did you mean 'rosenbrock'"),
    ]:
        with pytest.raises(ValueError, match=message):
            problems.get(*arguments)


def test_every_problem_keeps_float32(float32):
    for name in problems.names():
        problem = problems.get(name)
        shape = jax.eval_shape(problem.fun, problem.x0)
        assert (shape.shape, shape.dtype) == ((), np.float32)
