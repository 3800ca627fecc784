"""Many small fits at once, a fit to a million rows, and one of 50,000 unknowns, in float32."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.least_squares.measure import optimistix_lm, ours
from benchmarks.timing import best_time, compile_timed, print_table


def peak(p, at, seen):
    return p[0] * jnp.exp(-(((at - p[1]) / p[2]) ** 2) / 2) + p[3] - seen


def small_fits(rng, count=10_000):
    at, truth = np.linspace(-5, 5, 50), rng.uniform([1, -1, 0.5, 0], [3, 1, 2, 1], (count, 4))
    seen = jax.vmap(peak, (0, None, None))(truth, at, 0) + 0.05 * rng.normal(size=(count, 50))
    start = jnp.array([2.0, 0, 1, 0.5])
    for name, solver in [("jaxcg", ours), ("Optimistix", optimistix_lm)]:
        batched = jax.vmap(lambda row, solver=solver: solver(peak, start, (at, row), None))
        (x, success, _), seconds = best_time(compile_timed(batched, seen)[0], seen, least=2)
        sums = [jnp.sum(jax.vmap(peak, (0, None, 0))(p, at, seen) ** 2, 1) for p in (x, truth)]
        yield name, int(jnp.sum(sums[0] <= sums[1])), int(success.sum()), seconds


def many_rows(rng):
    def residuals(p, inputs, seen):
        return p[0] * jnp.tanh(inputs @ p[1:]) - seen

    truth, inputs = np.append(3, 0.2 * rng.normal(size=19)), rng.normal(size=(10**6, 19))
    seen = residuals(truth, inputs, 0) + 0.1 * rng.normal(size=10**6)
    return residuals, np.append(1, np.zeros(19)), (inputs, seen), truth


def many_unknowns(rng):
    """An image, seen through a blur and a sensor that saturates."""

    def residuals(image, seen):
        blurred = (2 * image + jnp.roll(image, 1, 0) + jnp.roll(image, 1, 1)) / 4
        return jnp.tanh(blurred) - seen, jnp.diff(image, axis=0) / 3, jnp.diff(image, axis=1) / 3

    truth = np.outer(np.sin(np.arange(200) / 15), np.cos(np.arange(250) / 20))
    seen = residuals(truth, 0)[0] + 0.05 * rng.normal(size=truth.shape)
    return residuals, np.zeros_like(truth), (seen,), truth


def large(make, rng):
    """Right is lower than at the truth, with a gradient that has all but vanished."""
    residuals, *inputs, truth = make(rng)
    start, args = jax.device_put(inputs)
    solve, _ = compile_timed(lambda x, args: ours(residuals, x, args, None), start, args)
    (x, success, jacobians), seconds = best_time(solve, start, args)
    both = jax.value_and_grad(
        lambda x: sum(jnp.sum(r**2) for r in jax.tree.leaves(residuals(x, *args)))
    )
    (value, slope), (true_value, true_slope) = both(x), both(truth)
    right = value <= true_value and abs(slope).max() <= 0.01 * abs(true_slope).max()
    megabytes = solve.memory_analysis().temp_size_in_bytes / 1e6
    return make.__name__, bool(right), bool(success), int(jacobians), seconds, megabytes


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    print_table(["10,000 fits", "Right", "Successes", "Seconds"], small_fits(rng))
    header = ["", "Right", "Success", "Jacobians", "Seconds", "Scratch, MB"]
    print_table(header, (large(make, rng) for make in (many_rows, many_unknowns)))
