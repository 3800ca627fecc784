"""The time of a first call, which is nearly all compilation, over that of `optax.lbfgs`.

Run it with `python -m benchmarks.first_calls`.
"""

import functools
import statistics
import time

import jax
import numpy as np

import jaxcg
from benchmarks import peers
from benchmarks.repeated_calls import rosenbrock
from benchmarks.timing import print_table

GTOL, REPEATS = 1e-6, 5
WAYS = {
    "optax.lbfgs": jax.jit(lambda x: peers.optax_lbfgs(rosenbrock, x, GTOL, 20_000)),
    "Plain, `gtol` met": functools.partial(jaxcg.minimize, rosenbrock, gtol=GTOL),
    "Plain, defaults": functools.partial(jaxcg.minimize, rosenbrock),
    "Under `jit`, `gtol`": jax.jit(functools.partial(jaxcg.minimize, rosenbrock, gtol=GTOL)),
}


def cold_seconds(way, x0):
    jax.clear_caches()
    start = time.perf_counter()
    end = jax.block_until_ready(way(x0))
    seconds = time.perf_counter() - start
    assert np.allclose(end.x, 1, atol=1e-4)
    return seconds


def main():
    jax.config.update("jax_enable_x64", True)
    rows = []
    for n in (3, 100, 1000):
        x0 = 1 + 0.1 * np.cos(np.arange(n))
        rounds = [[cold_seconds(way, x0) for way in WAYS.values()] for _ in range(REPEATS)]
        peer, *ours = map(statistics.median, zip(*rounds, strict=True))
        rows.append([n, peer, *(seconds / peer for seconds in ours)])
    print_table(["n", "`optax.lbfgs`, s", *list(WAYS)[1:]], rows)


if __name__ == "__main__":
    main()
