"""Train eight small networks in float32, beside optax's optimisers."""

import argparse

import numpy as np
import optax

from benchmarks.timing import print_table
from benchmarks.training import full_batch, held_out, minibatches, tuning

HALVES = {"tuned on": tuning.MODELS, "held out": held_out.MODELS}


def geometric_mean(array):
    return np.exp(np.mean(np.log(array), axis=0))


def size_of(make):
    return f"{optax.tree.size(make(np.random.default_rng(0)).params):,}"


def with_means(halves, measure):
    """A row for each model, and one for each half."""
    for half, models in halves.items():
        rows = []
        for make in models:
            rows.append(measure(make))
            yield [make.__name__, size_of(make), *rows[-1]]
        yield [f"**{half}**", "", *geometric_mean(rows)]


def times(halves, seeds):
    def measure(make):
        table = geometric_mean(full_batch.race(make, seeds, list(full_batch.METHODS)))
        return [*table[0, :, 0], table[0, 1, 1], table[1, 1, 0]]

    header = ["`auto`, 120 steps", "500 steps", "Its gradients", "Dai-Liao, 500 steps"]
    print_table(["Model", "Weights", *header], with_means(halves, measure))


def costs(halves, _):
    header = ["Model", "Weights", "State of `as_optax()`", "Its compilation"]
    print_table(header, with_means(halves, full_batch.as_optax_costs))


def main():
    parts = {"times": times, "costs": costs, "minibatches": lambda *_: minibatches.report(10)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.training", description=__doc__)
    parser.add_argument("--part", choices=parts, help="only this one")
    parser.add_argument("--half", choices=HALVES, help="only these models")
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    halves = {half: models for half, models in HALVES.items() if options.half in (None, half)}
    for name, run in parts.items():
        if options.part in (None, name):
            run(halves, options.seeds)


if __name__ == "__main__":
    main()
