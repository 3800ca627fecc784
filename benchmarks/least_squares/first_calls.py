"""The first call for new residuals of a shape already seen, beside Optimistix's, in float32."""

import time

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.least_squares.measure import optimistix_lm, ours
from benchmarks.timing import print_table

MODELS = {
    "The first of its shape": lambda p, t: p[0] * jnp.exp(-p[1] * t) + p[2],
    "A saturation": lambda p, t: p[0] * t / (p[1] + t) + p[2],
    "A logistic curve": lambda p, t: p[0] * jax.nn.sigmoid(p[1] * (t - p[2])),
    "A peak": lambda p, t: p[0] * jnp.exp(-(((t - p[2]) / p[1]) ** 2)),
    "A power": lambda p, t: p[0] * (t + p[2]) ** p[1],
}


def seconds(solver, model):
    times = np.linspace(0.1, 4, 100, dtype=np.float32)
    seen = model(np.float32([3, 1.3, 0.8]), times) + 0.02 * np.sin(99 * times)
    began = time.perf_counter()
    jax.block_until_ready(solver(lambda p, y: model(p, times) - y, jnp.ones(3), (seen,), None))
    return time.perf_counter() - began


if __name__ == "__main__":
    found = {name: [seconds(s, m) for s in (ours, optimistix_lm)] for name, m in MODELS.items()}
    rows = ([name, mine, theirs, mine / theirs] for name, (mine, theirs) in found.items())
    print_table(["Seconds", "`least_squares`", "Optimistix", "Ratio"], rows)
