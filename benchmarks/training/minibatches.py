"""`as_optax` on minibatches of digits, beside `optax.lbfgs` and Adam."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import jaxcg
from benchmarks.timing import best_time, print_table
from benchmarks.training.parts import network

LEARNING_RATES = [1e-3, 3e-3, 1e-2, 3e-2, 1e-1]


def layers(seed, widths):
    keys = jax.random.split(jax.random.key(seed), len(widths) - 1)
    return [
        (jax.random.normal(key, (rows, columns)) / rows**0.5, jnp.zeros(columns))
        for key, (rows, columns) in zip(keys, itertools.pairwise(widths), strict=True)
    ]


def digits(seed):
    """scikit-learn's digits: 1,408 to train on (11 batches of 128) and 389 to test."""
    images, labels = load_digits(return_X_y=True)
    split = train_test_split(images / 16, labels, train_size=1408, random_state=seed)
    train_x, test_x, train_y, test_y = map(jnp.asarray, split)
    return (train_x, train_y), (test_x, test_y)


def cross_entropy(params, batch, activation=jax.nn.relu):
    logits = network(params, batch[0], activation)
    return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean()


def accuracy(params, batch):
    return float(jnp.mean(network(params, batch[0], jax.nn.relu).argmax(-1) == batch[1]))


def evaluations(state):
    """Of the last step for optax.lbfgs; ours are running totals, read at the end."""
    return optax.tree.get(state, "num_linesearch_steps", default=0)


def totals(state, searched, outside):
    """Value-only calls and gradient calls, with those that the training loop made itself."""
    ours = getattr(state, "nfev", 0) - getattr(state, "njev", 0), getattr(state, "njev", 0)
    return ours[0], ours[1] + searched + outside


@functools.partial(jax.jit, static_argnums=0)
def train_on_batches(optimiser, params, data, batches):
    optimiser = optax.with_extra_args_support(optimiser)

    def step(carry, rows):
        params, state = carry
        loss = functools.partial(cross_entropy, batch=(data[0][rows], data[1][rows]))
        value, grad = jax.value_and_grad(loss)(params)
        updates, state = optimiser.update(
            grad, state, params, value=value, grad=grad, value_fn=loss
        )
        return (optax.apply_updates(params, updates), state), evaluations(state)

    (params, state), searched = jax.lax.scan(step, (params, optimiser.init(params)), batches)
    return params, totals(state, searched.sum(), len(batches))


def report(seeds):
    steepest = jaxcg.conjugate_gradient(lambda _: 0.0, line_search=jaxcg.weak_wolfe())
    optimisers = {
        "as_optax()": jaxcg.as_optax(),
        "the same with β = 0": jaxcg.as_optax(steepest),
        "as_optax(preconditioner=None)": jaxcg.as_optax(preconditioner=None),
        "the same with β = 0 ": jaxcg.as_optax(steepest, preconditioner=None),
        'as_optax("lbfgs")': jaxcg.as_optax("lbfgs"),
        "optax.lbfgs": optax.lbfgs(),
        **{f"Adam, {rate}": optax.adam(rate) for rate in LEARNING_RATES},
    }
    runs = {name: [] for name in optimisers}
    for seed in range(seeds):
        (train, test), shuffle = digits(seed), np.random.default_rng(seed)
        epochs = [shuffle.permutation(len(train[0])).reshape(-1, 128) for _ in range(30)]
        inputs = layers(seed, [64, 128, 10]), train, np.concatenate(epochs)
        for name, optimiser in optimisers.items():
            (params, counts), seconds = best_time(train_on_batches, optimiser, *inputs, least=2)
            runs[name].append([100 * accuracy(params, test), *counts, 1e3 * seconds])
    print(f"\n### Minibatches: means of {seeds} seeds")
    rows = []
    for name, table in runs.items():
        table = np.array(table, float)
        score = f"{table[:, 0].mean():.2f} ± {table[:, 0].std(ddof=1) / seeds**0.5:.2f}"
        rows.append([name, score, *(round(mean) for mean in table[:, 1:].mean(axis=0))])
    print_table(["Optimiser", "Test accuracy, %", "Values", "Gradients", "ms"], rows)
