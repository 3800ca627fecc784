"""Thousands of local searches: `jaxcg.multistart` beside `optax.lbfgs`, batched both ways.

Run it with `python -m benchmarks.multistart`. It uses JAX's default device, so on a machine
with a GPU the same command measures the GPU.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from benchmarks import peers
from benchmarks.timing import best_time, print_table

GTOL, MAXITER = 1e-6, 2000


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def uniform(count, n, reach):
    return jax.random.uniform(jax.random.key(0), (count, n), minval=-reach, maxval=reach)


def regression(x):
    """Short solves in 40 unknowns: a robust fit of a well-conditioned linear model."""
    rng = np.random.default_rng(0)
    columns, seen = rng.normal(size=(80, 40)) / 9, rng.normal(size=80)
    return jnp.sum(jnp.sqrt(1 + (columns @ x - seen) ** 2)) + x @ x / 2


def race(title, fun, x0s):
    def optax_lbfgs(x0):
        return peers.optax_lbfgs(fun, x0, GTOL, MAXITER).x

    def ours(x0s):
        return jaxcg.multistart(fun, x0s, gtol=GTOL, maxiter=MAXITER).runs.x

    ways = [ours, jax.jit(jax.vmap(optax_lbfgs)), jax.jit(lambda x: jax.lax.map(optax_lbfgs, x))]
    ends = [jax.block_until_ready(way(x0s)) for way in ways]
    # In turns, so that a slow spell of the machine falls on all alike.
    seconds = np.min([[best_time(way, x0s)[1] for way in ways] for _ in range(2)], axis=0)
    largest = [np.abs(np.asarray(jax.vmap(jax.grad(fun))(xs))).max(axis=1) for xs in ends]
    solved = [f"{np.mean(norms <= GTOL):.1%}" for norms in largest[::2]]
    return [title, *solved, *np.round(1e3 * seconds).astype(int), min(seconds[1:]) / seconds[0]]


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    print(f"Device: {jax.devices()[0].device_kind}")
    rosenbrock = jaxcg.problems.get("tp295").fun
    races = [
        ("Himmelblau, 65,536 starts", himmelblau, uniform(65_536, 2, 5)),
        ("Chained Rosenbrock, n = 10, 4,096 starts", rosenbrock, uniform(4096, 10, 2)),
        ("13 atoms, 1,024 starts", jaxcg.problems.lennard_jones, uniform(1024, 39, 1.3)),
        ("Robust regression, n = 40, 2,048 starts", regression, uniform(2048, 40, 2)),
    ]
    rows = [race(*entry) for entry in races]
    print_table(["", "Solved", "By optax", "ms", "`vmap`", "`lax.map`", "Lead"], rows)
    print(f"\nGeometric mean of the leads: {np.exp(np.mean(np.log([r[-1] for r in rows]))):.2f}")


if __name__ == "__main__":
    main()
