"""Physics-informed networks in float64: the error of the solution after equal iterations.

Run it with `python -m benchmarks.physics`.
"""

import argparse
import itertools
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from benchmarks import peers
from benchmarks.timing import compile_timed, print_table

POINTS, PERIODS = 800, (100, 375)


class Equation(NamedTuple):
    """`operator(u, p)` is as for `exact`, on the unit square with u = 0 around it."""

    name: str
    widths: list[int]
    operator: Callable
    exact: Callable


def second(u, p, axis):
    unit = jnp.eye(2)[axis]
    return jax.jvp(lambda q: jax.jvp(u, (q,), (unit,))[1], (p,), (unit,))[1]


def poisson(u, p):
    return second(u, p, 0) + second(u, p, 1)


def burgers(u, p):
    """Steady, viscous and forced."""
    value, slope = jax.jvp(u, (p,), (jnp.ones(2),))
    return value * slope - 0.1 * poisson(u, p)


EQUATIONS = [
    Equation("Poisson", [2, 22, 22, 1], poisson, lambda p: jnp.prod(jnp.sin(4 * jnp.pi * p))),
    Equation(
        "Burgers",
        [2, 16, 16, 16, 1],
        burgers,
        lambda p: jnp.prod(jnp.sin(jnp.pi * p)) * jnp.tanh(10 * (p[0] - p[1])),
    ),
]


def network(layers, p):
    hidden = 2 * p - 1
    for w, b in layers[:-1]:
        hidden = jnp.tanh(hidden @ w + b)
    return 16 * jnp.prod(p * (1 - p)) * (hidden @ layers[-1][0] + layers[-1][1])[0]


def pose(equation, rng):
    """The loss, its start, a source of fresh data, and the relative error of a solution."""

    def loss(layers, points, wanted):
        found = jax.vmap(lambda p: equation.operator(lambda q: network(layers, q), p))(points)
        return jnp.mean((found - wanted) ** 2)

    def sample(count):
        points = rng.uniform(size=(count, 2))
        return points, jax.vmap(lambda p: equation.operator(equation.exact, p))(points)

    def error(layers):
        exact = jax.vmap(equation.exact)(grid)
        wrong = jax.vmap(lambda p: network(layers, p))(grid) - exact
        return float(jnp.linalg.norm(wrong) / jnp.linalg.norm(exact))

    grid = rng.uniform(size=(4000, 2))
    sizes = itertools.pairwise(equation.widths)
    start = [(rng.normal(size=(a, b)) / np.sqrt(a), np.zeros(b)) for a, b in sizes]
    return loss, start, sample, error


def race(equation, seed, iterations):
    loss, start, sample, error = pose(equation, np.random.default_rng(seed))
    data = sample(POINTS)

    def ours(method):
        return lambda x: jaxcg.minimize(loss, x, data, method=method, maxiter=iterations).x

    ways = {name: ours(name) for name in ("ssbroyden", "bfgs", "auto")}
    ways["optax.lbfgs"] = lambda x: peers.optax_lbfgs(lambda x: loss(x, *data), x, 0, iterations).x
    for name, way in ways.items():
        solve, began = compile_timed(way, start)[0], time.perf_counter()
        end = jax.block_until_ready(solve(start))
        seconds, size = time.perf_counter() - began, sum(a.size for a in jax.tree.leaves(start))
        yield [equation.name, size, name, error(end), seconds]


def resample(equation, period, seed, iterations):
    """The error with fresh points in each round: keeping the curvature, and dropping it."""
    loss, start, sample, error = pose(equation, np.random.default_rng(seed))
    solver = jaxcg.Solver(jax.jit(loss), "ssbroyden", maxiter=period)
    rounds, errors = [sample(POINTS) for _ in range(iterations // period)], []
    for begin in (solver.restart, lambda state, data: solver.init(state.x, data)):
        state = solver.init(start, rounds[0])
        for data in rounds:
            state = solver.run(begin(state, data), data)
        errors.append(error(state.x))
    return [equation.name, period, *errors, errors[0] / errors[1]]


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.physics", description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="other points and starts")
    parser.add_argument("--iterations", type=int, default=3000)
    options = vars(parser.parse_args())
    jax.config.update("jax_enable_x64", True)
    rows = (row for equation in EQUATIONS for row in race(equation, **options))
    print_table(["Equation", "Weights", "Method", "Error", "Seconds"], rows)
    rows = (resample(*both, **options) for both in itertools.product(EQUATIONS, PERIODS))
    print_table(["Resampled", "Every", "`restart`", "`init`", "Ratio"], rows)


if __name__ == "__main__":
    main()
