"""Thousands of local searches: `jaxcg.multistart` beside the other ways to run them.

Run it with `python -m benchmarks.multistart`. It uses JAX's default device, so on a machine
with a GPU the same command measures the GPU.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from benchmarks import peers
from benchmarks.timing import best_time, compile_timed, print_table

GTOL, MAXITER = 1e-6, 2000
# The two slowest ways run only so many starts, and their time is scaled up.
SAMPLE = 32


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def uniform(count, n, reach):
    return jax.random.uniform(jax.random.key(0), (count, n), minval=-reach, maxval=reach)


def race(title, fun, x0s):
    def optax_lbfgs(x0):
        return peers.optax_lbfgs(fun, x0, GTOL, MAXITER).x

    options = {"gtol": GTOL, "maxiter": MAXITER}
    ways = {
        "multistart": lambda x0s: jaxcg.multistart(fun, x0s, **options).runs.x,
        "vmap of minimize": jax.vmap(lambda x0: jaxcg.minimize(fun, x0, **options).x),
        "vmap of optax.lbfgs": jax.vmap(optax_lbfgs),
        "lax.map of optax.lbfgs": lambda x0s: jax.lax.map(optax_lbfgs, x0s),
    }
    compiled = {name: compile_timed(way, x0s)[0] for name, way in ways.items()}
    # In turns, so that a slow spell of the machine falls on all alike.
    rounds = [
        {name: best_time(way, x0s, budget=0.7) for name, way in compiled.items()} for _ in range(4)
    ]
    ends = {name: min((r[name] for r in rounds), key=lambda end: end[1]) for name in ways}

    jaxopt_cg = jax.vmap(lambda x0: peers.jaxopt_cg(fun, x0, GTOL, MAXITER).x)
    xs, seconds = best_time(compile_timed(jaxopt_cg, x0s[:SAMPLE])[0], x0s[:SAMPLE])
    ends[f"vmap of JAXopt's CG (from {SAMPLE} starts)"] = xs, seconds * len(x0s) / SAMPLE
    objective, start = peers.HostObjective(fun, x0s[0]), time.perf_counter()
    sample = [
        peers.scipy_minimize(objective, x0, GTOL, MAXITER, method="L-BFGS-B").x
        for x0 in np.asarray(x0s[:SAMPLE])
    ]
    scaled = (time.perf_counter() - start) * len(x0s) / SAMPLE
    ends[f"SciPy L-BFGS-B loop (from {SAMPLE} starts)"] = jnp.array(sample), scaled

    rows = []
    for name, (xs, seconds) in ends.items():
        values, grads = map(np.asarray, jax.vmap(jax.value_and_grad(fun))(xs))
        solved = np.abs(grads).max(axis=1) <= GTOL
        lowest = f"{values[solved].min():.8g}" if solved.any() else ""
        ratio = seconds / ends["multistart"][1]
        rows.append([name, f"{solved.mean():.1%}", lowest, round(1e3 * seconds), ratio])
    print(f"\n### {title}")
    print_table(["Way", "Solved", "Lowest f", "ms", "Ratio"], rows)


def growth():
    rows = []
    for count in (10**5, 10**6):
        x0s = uniform(count, 2, 5)
        compiled, _ = compile_timed(lambda x0s: jaxcg.multistart(himmelblau, x0s), x0s)
        batch, seconds = best_time(compiled, x0s, least=2)
        memory = compiled.memory_analysis()
        sizes = memory.output_size_in_bytes / 2**20, memory.temp_size_in_bytes / 2**20
        rows.append(
            [f"{count:,}", int(batch.runs.success.sum()), len(batch.minima()), seconds, *sizes]
        )
    print("\n### Himmelblau's function")
    print_table(["Starts", "Converged", "Minima", "Seconds", "Results, MiB", "Scratch, MiB"], rows)


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    print(f"Device: {jax.devices()[0].device_kind}")
    rosenbrock = jaxcg.problems.get("tp295").fun
    race("Chained Rosenbrock, n = 10, 4,096 starts", rosenbrock, uniform(4096, 10, 2))
    race(
        "Lennard-Jones, 13 atoms, 1,024 starts",
        jaxcg.problems.lennard_jones,
        uniform(1024, 39, 1.3),
    )
    growth()


if __name__ == "__main__":
    main()
