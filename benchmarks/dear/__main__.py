"""Time to the value that `optax.lbfgs` has after 120 steps, where gradients are dear.

Run it with `python -m benchmarks.dear`.
"""

import argparse
import bisect
import itertools

import jax
import numpy as np
import optax

import jaxcg
from benchmarks.dear.problems import PROBLEMS
from benchmarks.timing import best_time, print_table

STEPS, NEAR, MOST_STEPS = 120, 1e-4, 255


def optax_values(fun, x0, args, steps):
    """The value after each of so many steps of `optax.lbfgs`."""
    optimiser, loss = optax.lbfgs(), lambda x: fun(x, *args)

    def step(index, carry):
        x, state, values = carry
        value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
        updates, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        values = values.at[index].set(optax.tree.get(state, "value"))
        return optax.apply_updates(x, updates), state, values

    start = x0, optimiser.init(x0), jax.numpy.full(STEPS, np.inf)
    return jax.lax.fori_loop(0, steps, step, start)[2]


def race(problem, seed):
    fun, *inputs = problem(np.random.default_rng(seed))
    x0, args = jax.device_put(inputs)
    theirs = jax.jit(optax_values, static_argnums=0)
    values = np.asarray(theirs(fun, x0, args, STEPS))
    goal = values[-1] + NEAR * abs(values[-1])
    their_steps = int(np.argmax(values <= goal)) + 1

    @jax.jit
    def solve(x0, args, steps):
        return jaxcg.minimize(fun, x0, args, maxiter=steps)

    # A stopped solve is the start of a longer one, so bisection finds where to stop.
    steps = bisect.bisect(range(MOST_STEPS), False, key=lambda k: solve(x0, args, k).fun <= goal)
    result = solve(x0, args, steps)
    calls = (lambda: solve(x0, args, steps)), (lambda: theirs(fun, x0, args, their_steps))
    # In turns, so that a slow spell of the machine falls on both alike.
    seconds = np.min([[best_time(call)[1] for call in calls] for _ in range(8)], axis=0)
    ratio = seconds[0] / seconds[1] if result.fun <= goal else np.inf
    size = sum(leaf.size for leaf in jax.tree.leaves(x0))
    return [problem.__name__, f"{size:,}", their_steps, int(result.njev), seconds[1], ratio]


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.dear", description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="other data and starts")
    seed = parser.parse_args().seed
    shown, rows = itertools.tee(race(problem, seed) for problem in PROBLEMS)
    print_table(["Objective", "n", "Its steps", "Our gradients", "Its seconds", "Ratio"], shown)
    print(f"\nGeometric mean: {np.exp(np.mean(np.log([row[-1] for row in rows]))):.2f}")


if __name__ == "__main__":
    main()
