"""Train eight small networks in float32, beside optax's optimisers."""

import argparse

import jax
import numpy as np
import optax

from benchmarks.timing import print_table
from benchmarks.training import full_batch, held_out, minibatches, tuning

HALVES = {"tuned on": tuning.MODELS, "held out": held_out.MODELS}


def geometric_mean(array):
    return np.exp(np.mean(np.log(array), axis=0))


def times(make, seeds):
    table = geometric_mean(full_batch.race(make, seeds, list(full_batch.METHODS)))
    return [*table[0, :, 0], table[0, 1, 1], table[1, 1, 0]]


AGAINST_ADAM = "test", "training", "Adam at 1e-3", "equal time"
PARTS = {
    "full-batch": (times, ["`auto`, 120 steps", "500 steps", "Its gradients", "Dai-Liao, 500"]),
    "as-optax": (lambda make, _: full_batch.as_optax_costs(make), ["State", "Compilation"]),
    "minibatches": (
        minibatches.against_adam,
        [f"{steps}: {name}" for steps in minibatches.STEPS for name in AGAINST_ADAM],
    ),
    "rivals": (minibatches.against_rivals, list(minibatches.RIVALS)),
    "costs": (minibatches.costs, ["A step", "Compilation", "State"]),
    "batch-sizes": (minibatches.batch_sizes, list(map(str, minibatches.BATCH_SIZES))),
}


def rows_of(measure, halves, seeds):
    """One for each model, and the geometric means of each half."""
    for half, models in halves.items():
        rows = []
        for make in models:
            rows.append(np.float64(measure(make, seeds)))
            size = optax.tree.size(make(np.random.default_rng(0)).params)
            yield [make.__name__, f"{size:,}", *rows[-1]]
            jax.clear_caches()
        yield [f"**{half}**", "", *geometric_mean(rows)]


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.training", description=__doc__)
    parser.add_argument("--part", choices=PARTS, nargs="+", default=PARTS, help="only these")
    parser.add_argument("--half", choices=HALVES, help="only these models")
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    halves = {half: models for half, models in HALVES.items() if options.half in (None, half)}
    for measure, header in map(PARTS.get, options.part):
        print_table(["Model", "Weights", *header], rows_of(measure, halves, options.seeds))


if __name__ == "__main__":
    main()
