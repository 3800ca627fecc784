"""Time, memory and compilation at scale, beside `optax.lbfgs`.

Run it with `python -m benchmarks.large_scale`.
"""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from benchmarks import peers
from benchmarks.timing import best_time, compile_timed, print_table

GTOL = 1e-6


def objective(x, weights):
    return jnp.sum(weights * (x - 1) ** 2) + jnp.sum((x[1:] - x[:-1]) ** 4)


def ours(x0, weights, maxiter, method="auto"):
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
    solvers = {"auto": ours, "dai-liao": functools.partial(ours, method="dai-liao")}
    rows = []
    for name, solve in {**solvers, "optax.lbfgs": theirs}.items():
        compiled, _ = compile_timed(solve, x0, weights, 20_000)
        (x, iterations), seconds = best_time(compiled, x0, weights, 20_000)
        solved = bool(jnp.all(jnp.abs(jax.grad(objective)(x, weights)) <= GTOL))
        rows.append([f"{n:,}", name, solved, int(iterations), vectors_held(compiled, n), seconds])
    return [[*row, row[-1] / rows[-1][-1]] for row in rows]


def many_leaves():
    """Compiling a solve of a residual network of 200 small leaves, and its gradient alone."""
    keys = jax.random.split(jax.random.key(0), 101)
    x0 = [(0.1 * jax.random.normal(key, (8, 8)), jnp.zeros(8)) for key in keys[1:]]
    points = jax.random.normal(keys[0], (32, 8))

    def fun(layers):
        hidden = points
        for w, b in layers:
            hidden += jnp.tanh(hidden @ w + b)
        return jnp.mean((hidden - points[::-1]) ** 2)

    def cold(function):
        jax.clear_caches()
        return compile_timed(function, x0)[1]

    functions = functools.partial(jaxcg.minimize, fun), jax.value_and_grad(fun)
    seconds = np.median([list(map(cold, functions)) for _ in range(5)], axis=0)
    return [*seconds, seconds[0] / seconds[1]]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="sizes a hundred times smaller")
    unit = 10**2 if parser.parse_args().quick else 10**4
    jax.config.update("jax_enable_x64", True)
    print_table(
        ["n", "Solver", "Solved", "Iterations", "Vectors", "Seconds", "Ratio"],
        (row for n in (unit, 100 * unit) for row in time_to_solution(n)),
    )
    print_table(["200 leaves: compiling a solve, s", "Its gradient, s", "Ratio"], [many_leaves()])


if __name__ == "__main__":
    main()
