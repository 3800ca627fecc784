"""Draw the README's picture: training, multistart, and the published methods."""

import pathlib

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxcg
from benchmarks.multistart import himmelblau
from benchmarks.training import full_batch, tuning
from jaxcg import plot

PATH = pathlib.Path(__file__).parents[1] / "docs" / "picture.png"
PUBLISHED = ["dai-liao", "newton-spectral", "modified-prp", "modified-fr"]
STEPS = max(full_batch.STEPS)


def training(ax):
    model = tuning.deep_relu(np.random.default_rng(0))
    fun, (params, data) = full_batch.objective(model), full_batch.inputs_of(model)
    ours = jaxcg.minimize(fun, params, (data,), maxiter=STEPS, history=True)
    theirs = jax.jit(lambda p: full_batch.peer_values(fun, p, data, STEPS))(params)
    ax.semilogy(ours.history.fun, label="jaxcg")
    ax.semilogy(np.arange(1, STEPS + 1), theirs, label="optax.lbfgs")
    ax.set(title="Training: a network of 21,450 weights", xlabel="iterations", ylabel="loss")
    ax.legend()


def multistart(ax):
    plot.basins(himmelblau, ((-5, 5), (-5, 5)), resolution=256, ax=ax)
    ax.set_title("Multistart: where 65,536 starts end")


def notebook(ax):
    def valley(x):
        return (1 - x[0]) ** 2 + 10 * (x[1] - x[0] ** 2) ** 2

    options = {"history": "iterates", "gtol": 1e-4}
    results = {m: jaxcg.minimize(valley, [-1.2, 1], method=m, **options) for m in PUBLISHED}
    plot.paths(valley, results, ax=ax)
    ax.set_title("Notebooks: four methods in a valley")


if __name__ == "__main__":
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
    for draw, ax in zip((training, multistart, notebook), axes, strict=True):
        draw(ax)
    figure.savefig(PATH, dpi=100)
