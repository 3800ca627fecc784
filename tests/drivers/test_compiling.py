"""What a plain call compiles, and when."""

import json
import pathlib
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcg
from tests.common import KINDS, as_a_user, compilations

ROOT = pathlib.Path(__file__).parents[2]
OF_THE_OBJECTIVE = {"evaluate", "value", "hessian", "hessian_product"}


def compiled_by(call, *args, **options):
    with compilations() as compiled:
        result = call(*args, **options)
    return [details["fun_name"][4:-1].strip("_") for details in compiled], result


def table(rows, n):
    rng = np.random.default_rng(rows)
    return rng.normal(size=(rows, n)) / n**0.5, rng.normal(size=rows)


def cheap(w, rows, y):
    return jnp.sum(jnp.cosh(w - rows[0]))


def dear(w, rows, y):
    return jnp.sum((rows @ w - y) ** 2) + w @ w, rows @ w


@pytest.mark.parametrize(
    ("method", "n"),
    [
        *((method, 5) for method in ["auto", *KINDS]),
        *((method, 201) for method in ["auto", "newton-spectral"]),
        (jaxcg.dai_liao(preconditioner=lambda v: v / 2), 5),
    ],
)
def test_a_new_objective_compiles_only_itself(method, n):
    """Though it is far dearer, has aux, and then has other rows."""
    x0 = jnp.zeros(n)
    jaxcg.minimize(cheap, x0, table(3, n), method=method)
    for count in (3000, 1700):
        rows, y = table(count, n)
        names, result = compiled_by(
            jaxcg.minimize, dear, x0, (rows, y), method=method, has_aux=True
        )
        assert set(names) <= OF_THE_OBJECTIVE and len(set(names)) == len(names)
        assert_allclose(result.x, np.linalg.solve(rows.T @ rows + np.eye(n), rows.T @ y), atol=1e-6)


@pytest.mark.parametrize("n", [5, 201])
def test_so_does_one_given_to_a_solver(n):
    def solve(fun, data):
        solver = jaxcg.Solver(fun)
        return solver.result(solver.run(solver.step(solver.init(x0, data), data), data), data)

    x0 = jnp.zeros(n)
    solve(cheap, table(3, n))
    names, result = compiled_by(solve, lambda *a: dear(*a)[0], table(900, n))
    # A state holds just the pairs that are in use, so with more it is read and written anew.
    assert set(names) <= OF_THE_OBJECTIVE | ({"load", "store"} if n > 200 else set())
    assert result.success


@pytest.mark.parametrize(
    "options",
    [
        {"history": True},
        {"history": "iterates", "maxiter": 77},
        {"callback": lambda result: None},
        {"progress": True},
        {"gtol": 1e-3},
        {"grtol": 1e-3, "ftol": 1e-9, "maxfev": 99},
    ],
    ids=lambda options: "-".join(options),
)
def test_watching_and_limits_compile_nothing(options):
    def solve(**options):
        solver = jaxcg.Solver(fun, **options)
        return jaxcg.minimize(fun, x0, **options), solver.result(solver.run(solver.init(x0)))

    def fun(p):
        return jnp.sum(jnp.cosh(p["w"] - 1)) + p["b"] ** 2

    x0 = {"w": jnp.zeros((2, 2)), "b": jnp.ones(())}
    solve()
    names, results = compiled_by(solve, **options)
    assert not names and all(result.success for result in results)


def test_renamed_parameters_compile_only_the_objective():
    def solve(first, second):
        x0, box = {first: jnp.zeros(2), second: jnp.zeros(())}, jaxcg.Box(upper=2.0)
        return jaxcg.minimize(lambda p: jnp.sum((p[first] - 1) ** 2) - p[second], x0, bounds=box)

    solve("a", "b")
    names, result = compiled_by(solve, "c", "d")
    assert set(names) <= OF_THE_OBJECTIVE
    assert (result.x["d"], result.jac["d"], result.active["d"]) == (2, -1, 1)


@pytest.mark.parametrize("pinned", [False, True])
@pytest.mark.usefixtures("whole_programs")
def test_each_program_is_compiled_once_and_the_confirmation_only_if_needed(pinned):
    data, x0 = table(3, 23), jnp.zeros(23)  # a size that no other test has
    data = jax.device_put(data, jax.devices()[1]) if pinned else data
    method = jaxcg.bfgs(line_search=jaxcg.weak_wolfe(curv_rtol=0.8 + pinned / 100))
    names, result = compiled_by(jaxcg.minimize, cheap, x0, data, method=method, gtol=1e-6)
    assert sorted(names) == ["begin", "evaluate", "make_pass", "result"]
    assert (result.x.committed, result.x.devices()) == (pinned, {jax.devices()[pinned]})
    assert compiled_by(jaxcg.minimize, cheap, x0, data, method=method)[0] == ["confirm"]


def as_a_script(script, *arguments):
    command = [sys.executable, "-c", script, *map(str, arguments)]
    run = subprocess.run(command, cwd=ROOT, env=as_a_user(), stdout=subprocess.PIPE, check=True)
    return json.loads(run.stdout)


def test_with_jaxs_cache_a_new_process_compiles_only_a_new_objective(tmp_path):
    script = """
import json, sys, jax, jax.numpy as jnp
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
before = dict(jax.config.values)
import jaxcg
power = int(sys.argv[2])
result = jaxcg.minimize(lambda x: jnp.sum((x - 1) ** power + (x - 1) ** 2), [0, 3])
print(json.dumps([bool(result.success), before.items() <= jax.config.values.items()]))
"""

    def added(power):
        before = set(tmp_path.iterdir())
        assert as_a_script(script, tmp_path, power) == [True, True]
        return {path.name.split("-")[0][4:].strip("_") for path in set(tmp_path.iterdir()) - before}

    assert {"make_pass", "confirm"} <= added(4)
    assert added(6) == {"evaluate", "value"}


# Each kernel takes about 10 ms to compile. These leave a little to spare.
BUDGETS = {
    "4": {"begin": 12, "make_pass": 200, "confirm": 288, "result": 13, "loop": 348},
    "100": {"begin": 14, "make_pass": 112, "confirm": 364, "result": 12, "loop": 474},
    "1000": {"begin": 16, "make_pass": 118, "confirm": 465, "result": 12, "loop": 585},
}
COUNT_KERNELS = """
import json, re, jax, jax.numpy as jnp, jaxcg
from jaxcg._drivers import plain

def kernels(lowered):
    return len(re.findall(r" (?:fusion|custom-call)\\(", lowered.compile().as_text()))

def counting(invocations):
    counts[n] = {f.__name__.strip("_"): kernels(f.lower(*args)) for f, *args in invocations}

plain.compile_side_by_side, counts = counting, {}
solve = lambda x: jaxcg.minimize(lambda x: jnp.sum(jnp.cosh(x - 1)), x)
for n in (4, 100, 1000):
    solve(jnp.zeros(n))
    counts[n]["loop"] = kernels(jax.jit(solve).lower(jnp.zeros(n)))
print(json.dumps(counts))
"""


@pytest.mark.skipif(jax.__version_info__ < (0, 11), reason="the budgets are for the newer compiler")
def test_each_program_keeps_to_its_budget_of_kernels():
    counts = as_a_script(COUNT_KERNELS)
    for n, budgets in BUDGETS.items():
        assert all(0 < counts[n][name] <= most for name, most in budgets.items()), counts
