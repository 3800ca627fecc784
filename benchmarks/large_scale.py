"""Time, memory and compilation at scale, beside `optax.lbfgs`.

Run it with `python -m benchmarks.large_scale`.
"""

import argparse
import functools

import jax
import jax.numpy as jnp

import jaxcg
from benchmarks import peers
from benchmarks.timing import best_time, compile_timed, print_table

GTOL = 1e-6


def objective(x, weights):
    return jnp.sum(weights * (x - 1) ** 2) + jnp.sum((x[1:] - x[:-1]) ** 4)


def ours(x0, weights, maxiter, method="dai-liao"):
    result = jaxcg.minimize(objective, x0, (weights,), method=method, gtol=GTOL, maxiter=maxiter)
    return result.x, result.nit


def theirs(x0, weights, maxiter):
    return peers.optax_lbfgs(lambda x: objective(x, weights), x0, GTOL, maxiter)[:2]


def problem(n):
    return jax.random.normal(jax.random.key(0), (n,)), jnp.linspace(1, 1000, n)


def vectors_held(compiled, n):
    """All that the program allocates, its result and the objective's scratch included."""
    memory = compiled.memory_analysis()
    return (memory.temp_size_in_bytes + memory.output_size_in_bytes) / (8 * n)


def time_to_solution(n):
    x0, weights = problem(n)
    solvers = {"dai-liao": ours, "lbfgs": functools.partial(ours, method="lbfgs")}
    rows = []
    for name, solve in {**solvers, "optax.lbfgs": theirs}.items():
        compiled, _ = compile_timed(solve, x0, weights, 20_000)
        (x, iterations), seconds = best_time(compiled, x0, weights, 20_000, least=2)
        solved = bool(jnp.all(jnp.abs(jax.grad(objective)(x, weights)) <= GTOL))
        rows.append([f"{n:,}", name, solved, int(iterations), seconds])
    return [[*row, row[-1] / rows[-1][-1]] for row in rows]


def growth(n, iterations=60):
    x0, weights = problem(n)
    compiled, _ = compile_timed(ours, x0, weights, iterations)
    _, seconds = best_time(compiled, x0, weights, iterations, least=2)
    peer, _ = compile_timed(theirs, x0, weights, iterations)
    return [f"{n:,}", 1e3 * seconds / iterations, vectors_held(compiled, n), vectors_held(peer, n)]


def many_leaves():
    x0 = {f"leaf{i}": jnp.zeros((1 + i % 7, 1 + i % 11)) for i in range(200)}

    def fun(tree):
        return sum(jnp.sum(jnp.cosh(leaf - i / 200)) for i, leaf in enumerate(tree.values()))

    solvers = {
        name: functools.partial(jaxcg.minimize, fun, method=name)
        for name in ("auto", "dai-liao", "lbfgs")
    }
    solvers["optax.lbfgs"] = lambda x0: peers.optax_lbfgs(fun, x0, GTOL, 20_000)
    rows = []
    for name, solve in solvers.items():
        jax.clear_caches()
        rows.append([name, compile_timed(solve, x0)[1]])
    return [[*row, row[-1] / rows[-1][-1]] for row in rows]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="sizes a hundred times smaller")
    unit = 10**2 if parser.parse_args().quick else 10**4
    jax.config.update("jax_enable_x64", True)
    print_table(
        ["n", "Solver", "Solved", "Iterations", "Seconds", "Ratio"],
        (row for n in (unit, 100 * unit) for row in time_to_solution(n)),
    )
    print_table(
        ["n", "dai-liao, ms an iteration", "dai-liao, vectors", "optax.lbfgs, vectors"],
        (growth(n) for n in (100 * unit, 1000 * unit)),
    )
    print_table(["200 leaves", "Compilation, s", "Ratio"], many_leaves())


if __name__ == "__main__":
    main()
