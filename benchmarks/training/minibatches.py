"""`jaxcg.minibatch` beside Adam and other rivals, with no setting changed between models."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcg
from benchmarks.timing import best_time, compile_timed
from benchmarks.training import conjugacy

STEPS, BATCH_SIZES = (500, 3000), (8, 64, 1024)
ADAM_RATES, MUON_RATES = (1e-3, 3e-3, 1e-2, 3e-2, 1e-1), (3e-3, 1e-2, 3e-2)
WARM_UP = 0.05
MOST_STEPS = 8 * max(STEPS)


def warm_cosine(steps, rate):
    def schedule(count):
        rising, falling = (count + 1) / (WARM_UP * steps), (1 + jnp.cos(jnp.pi * count / steps)) / 2
        return rate * jnp.minimum(rising, falling)

    return schedule


def ours(steps, _=None):
    return jaxcg.minibatch(steps)


def adam(steps, rate):
    return optax.adam(warm_cosine(steps, rate))


def plain_adam(_, rate):
    return optax.adam(rate)


def muon(steps, rate):
    return optax.contrib.muon(warm_cosine(steps, rate))


def prodigy(steps, _):
    return optax.contrib.prodigy(lambda count: 1 - count / steps)


def with_rate(steps, rate):
    return jaxcg.minibatch(steps, learning_rate=rate)


def searching(*_):
    return jaxcg.as_optax()


def step(optimiser, loss, params, state, batch):
    def value_fn(params):
        return loss(params, batch)

    value, grad = jax.value_and_grad(value_fn)(params)
    updates, state = optax.with_extra_args_support(optimiser).update(
        grad, state, params, value=value, grad=grad, value_fn=value_fn
    )
    return optax.apply_updates(params, updates), state


@functools.partial(jax.jit, static_argnums=(0, 1))
def _train(make, loss, params, data, rows, steps, setting):
    optimiser = make(steps, setting)

    def advance(index, carry):
        return step(optimiser, loss, *carry, tuple(array[rows[index]] for array in data))

    return jax.lax.fori_loop(0, steps, advance, (params, optimiser.init(params)))[0]


class Task:
    """A model with each seed's start, data and batches. An optimiser compiles once for all."""

    def __init__(self, make_model, seeds, batch=None, most=MOST_STEPS):
        rngs = [np.random.default_rng(seed) for seed in range(seeds)]
        self.models = list(map(make_model, rngs))
        self.loss, first = jax.jit(self.models[0].loss), self.models[0]
        shape = most, batch or first.batch
        self.inputs = [
            jax.device_put((m.params, m.train, rng.integers(len(m.train[0]), size=shape)))
            for m, rng in zip(self.models, rngs, strict=True)
        ]

    def train(self, make, steps, setting=0.0, seed=0):
        return _train(make, self.loss, *self.inputs[seed], steps, setting)

    def losses(self, params, seed):
        """On the test set, and on as many rows of the training set."""
        test, train = self.models[seed].test, self.models[seed].train
        sets = test, tuple(array[: len(test[0])] for array in train)
        return np.nan_to_num([self.loss(params, rows) for rows in sets], nan=np.inf)

    def score(self, make, steps, setting=0.0):
        """The geometric means of both losses over the seeds."""
        seeds = range(len(self.models))
        found = [self.losses(self.train(make, steps, setting, seed), seed) for seed in seeds]
        return np.exp(np.mean(np.log(found), 0))

    def step_time(self):
        """Ours over Adam's, in a run of 500 steps."""
        runs = [functools.partial(self.train, make, STEPS[0], 0.01) for make in (ours, adam)]
        seconds = np.min([[best_time(run, budget=0.3)[1] for run in runs] for _ in range(3)], 0)
        return seconds[0] / seconds[1]


def against_adam(make_model, seeds):
    """For each length of run, our test loss over the best Adam's; the same in training loss; and
    in test loss, over Adam's at 1e-3 and over the best Adam's if it may take as long as we do."""
    task, row = Task(make_model, seeds), []
    slower = task.step_time()
    for steps in STEPS:
        own, adams = task.score(ours, steps), [task.score(adam, steps, r) for r in ADAM_RATES]
        best, rate = np.min(adams, 0), ADAM_RATES[np.argmin(adams, 0)[0]]
        longer = task.score(adam, min(round(slower * steps), MOST_STEPS), rate)[0]
        plain = task.score(plain_adam, steps, 1e-3)[0]
        row += [*(own / best), own[0] / plain, own[0] / min(longer, best[0])]
    return row


RIVALS = {
    "Prodigy": (prodigy, [0.0]),
    "Muon, best of three rates": (muon, MUON_RATES),
    "`learning_rate=0.01`": (with_rate, [0.01]),
    "`as_optax()`": (searching, [0.0]),
    **{name: (conjugacy.optimiser, [index]) for index, name in enumerate(conjugacy.RULES)},
}


def against_rivals(make_model, seeds):
    """Each one's test loss over ours, after the shorter run."""
    task = Task(make_model, seeds)
    own = task.score(ours, STEPS[0])[0]
    return [
        min(task.score(make, STEPS[0], setting)[0] for setting in settings) / own
        for make, settings in RIVALS.values()
    ]


def costs(make_model, _):
    """The time of a step and of compiling it, over Adam's; the state, over the parameters."""
    task, seconds = Task(make_model, 1), []
    params, data, rows = task.inputs[0]
    batch = tuple(array[rows[0]] for array in data)
    for optimiser in (adam(STEPS[0], 0.01), ours(STEPS[0])):
        state = optimiser.init(params)
        jax.clear_caches()
        one_step = functools.partial(step, optimiser, task.models[0].loss)
        seconds.append(compile_timed(one_step, params, state, batch)[1])
    size = optax.tree.size(state) / optax.tree.size(params)
    return task.step_time(), seconds[1] / seconds[0], size


def batch_sizes(make_model, seeds):
    """For each, the highest training loss at the end of a shorter run, over that at its start."""

    def left(task, seed):
        ends = task.train(ours, STEPS[0], seed=seed), task.models[seed].params
        return np.divide(*(task.losses(params, seed)[1] for params in ends))

    tasks = (Task(make_model, seeds, batch, STEPS[0]) for batch in BATCH_SIZES)
    return [float(max(left(task, seed) for seed in range(seeds))) for task in tasks]
