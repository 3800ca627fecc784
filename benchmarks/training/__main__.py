"""Train three models with `jaxcg.as_optax`, beside `optax.lbfgs` and Adam, in float32."""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcg
from benchmarks.timing import best_time, print_table
from benchmarks.training import models

PEER_STEPS = 500
MOST_STEPS = 2000
LEARNING_RATES = [1e-3, 3e-3, 1e-2, 3e-2, 1e-1]


def evaluations(state):
    """Of the last step for optax.lbfgs; ours are running totals, read at the end."""
    return optax.tree.get(state, "num_linesearch_steps", default=0)


def totals(state, searched, outside):
    """Value-only calls and gradient calls, with those that the training loop made itself."""
    ours = getattr(state, "nfev", 0) - getattr(state, "njev", 0), getattr(state, "njev", 0)
    return ours[0], ours[1] + searched + outside


@functools.partial(jax.jit, static_argnums=(0, 1))
def train_until(optimiser, loss, params, data, target, steps):
    """Full-batch steps until the loss is at most `target`."""
    optimiser = optax.with_extra_args_support(optimiser)
    fun = functools.partial(loss, data=data)
    state = optimiser.init(params)
    cached = optax.tree.get(state, "value") is not None
    from_state = optax.value_and_grad_from_state(fun)

    def evaluate(params, state):
        return from_state(params, state=state) if cached else jax.value_and_grad(fun)(params)

    def step(carry):
        params, state, value, grad, count, searched = carry
        updates, state = optimiser.update(grad, state, params, value=value, grad=grad, value_fn=fun)
        params = optax.apply_updates(params, updates)
        return params, state, *evaluate(params, state), count + 1, searched + evaluations(state)

    def unfinished(carry):
        stalled = getattr(carry[1], "status", 0) == jaxcg.Status.PRECISION_LIMIT
        return (carry[2] > target) & (carry[4] < steps) & ~jnp.asarray(stalled)

    start = (params, state, *jax.value_and_grad(fun)(params), 0, 0)
    _, state, value, _, count, searched = jax.lax.while_loop(unfinished, step, start)
    return value, count, *totals(state, searched, 1 if cached else count + 1)


def state_size(optimiser, params):
    return optax.tree.size(optimiser.init(params)) / optax.tree.size(params)


def full_batch(title, task, methods, seeds):
    optimisers = {"optax.lbfgs": optax.lbfgs()}
    optimisers |= {name: jaxcg.as_optax(method) for name, method in methods.items()}
    adams = {rate: optax.adam(rate) for rate in LEARNING_RATES}
    loss, params, data = task(0)
    sweep = {r: train_until(a, loss, params, data, -np.inf, 1000)[0] for r, a in adams.items()}
    best = min(sweep, key=lambda rate: np.nan_to_num(sweep[rate], nan=np.inf))
    optimisers |= {"Adam, 0.001": adams[1e-3], f"Adam, best rate ({best})": adams[best]}

    runs = {name: [] for name in optimisers}
    for seed in range(seeds):
        _, params, data = task(seed)
        target, steps = -np.inf, PEER_STEPS
        for name, optimiser in optimisers.items():
            train = functools.partial(train_until, optimiser, loss, params, data, target)
            jax.block_until_ready(train(0))
            (value, *counts), seconds = best_time(train, steps, budget=1)
            if name == "optax.lbfgs":
                target, steps, peer_seconds = float(value), MOST_STEPS, seconds
            runs[name].append([value <= target, value, *counts, seconds / peer_seconds])
    print(f"\n### {title}: {optax.tree.size(params):,} parameters, medians of {seeds} seeds")
    header = ["Optimiser", "Reached", "Loss", "Steps", "Values", "Gradients", "Time ratio", "State"]
    rows = []
    for name, table in runs.items():
        reached = f"{int(sum(run[0] for run in table))}/{seeds}"
        _, value, *counts, ratio = np.median(np.array(table, float), axis=0)
        rows.append(
            [name, reached, value, *map(int, counts), ratio, state_size(optimisers[name], params)]
        )
    print_table(header, rows)


@functools.partial(jax.jit, static_argnums=0)
def train_on_batches(optimiser, params, data, batches):
    optimiser = optax.with_extra_args_support(optimiser)

    def step(carry, rows):
        params, state = carry
        loss = functools.partial(models.cross_entropy, batch=(data[0][rows], data[1][rows]))
        value, grad = jax.value_and_grad(loss)(params)
        updates, state = optimiser.update(
            grad, state, params, value=value, grad=grad, value_fn=loss
        )
        return (optax.apply_updates(params, updates), state), evaluations(state)

    (params, state), searched = jax.lax.scan(step, (params, optimiser.init(params)), batches)
    return params, totals(state, searched.sum(), len(batches))


def minibatch(seeds):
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
        (train, test), shuffle = models.digits(seed), np.random.default_rng(seed)
        epochs = [shuffle.permutation(len(train[0])).reshape(-1, 128) for _ in range(30)]
        inputs = models.layers(seed, [64, 128, 10]), train, np.concatenate(epochs)
        for name, optimiser in optimisers.items():
            (params, counts), seconds = best_time(train_on_batches, optimiser, *inputs, least=2)
            runs[name].append([100 * models.accuracy(params, test), *counts, 1e3 * seconds])
    print(f"\n### Minibatches: means of {seeds} seeds")
    rows = []
    for name, table in runs.items():
        table = np.array(table, float)
        accuracy = f"{table[:, 0].mean():.2f} ± {table[:, 0].std(ddof=1) / seeds**0.5:.2f}"
        rows.append([name, accuracy, *(round(mean) for mean in table[:, 1:].mean(axis=0))])
    print_table(["Optimiser", "Test accuracy, %", "Values", "Gradients", "ms"], rows)


def main():
    methods = {"auto": "auto", "dai-liao": "dai-liao", "lbfgs": "lbfgs"}
    methods["lbfgs, 50 pairs"] = jaxcg.lbfgs(memory=50)
    decayed = functools.partial(models.digits_task, decay=1e-4)
    parts = {
        "digits": lambda: full_batch("Digits", models.digits_task, methods, 3),
        "decay": lambda: full_batch("Digits with weight decay", decayed, methods, 3),
        "poisson": lambda: full_batch(
            "Poisson", models.poisson_task, methods | {"bfgs": "bfgs"}, 5
        ),
        "minibatch": lambda: minibatch(10),
    }
    parser = argparse.ArgumentParser(prog="python -m benchmarks.training", description=__doc__)
    parser.add_argument("--part", choices=parts, help="only this one")
    chosen = parser.parse_args().part
    for name, run in parts.items():
        if chosen in (None, name):
            run()


if __name__ == "__main__":
    main()
