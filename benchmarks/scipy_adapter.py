"""`as_scipy` beside SciPy's own L-BFGS-B, on a NumPy objective that takes a millisecond.

Run it with `python -m benchmarks.scipy_adapter`.
"""

import time

import numpy as np
import scipy.optimize as so

import jaxcg
from benchmarks.timing import best_time, print_table

SAME_TEST = {"gtol": 1e-6, "ftol": 0}


def rosenbrock(n):
    return lambda x: (so.rosen(x), so.rosen_der(x)), np.tile([-1.2, 1], n // 2)


def logistic(n):
    rng = np.random.default_rng(0)
    columns = (
        rng.normal(size=(2 * n, n)) * np.geomspace(1, 0.1, n) * rng.choice([-1, 1], (2 * n, 1))
    )

    def fun(x):
        margins = columns @ x
        gradient = 0.1 * x - columns.T @ np.exp(-np.logaddexp(0, margins))
        return np.logaddexp(0, -margins).sum() + 0.05 * x @ x, gradient

    return fun, np.zeros(n)


def race(fun, x0, method, options, least):
    """Evaluations, seconds, and microseconds for each outside `fun`."""
    inside = []

    def slowed(x):
        began = time.perf_counter()
        output = fun(x)
        while time.perf_counter() < began + least:
            pass
        inside[-1] += time.perf_counter() - began
        return output

    def solve():
        inside.append(0.0)
        return so.minimize(slowed, x0, jac=True, method=method, options=options).nfev

    solve()
    calls, seconds = best_time(solve, least=5)
    return calls, seconds, 1e6 * (seconds - min(inside[1:])) / calls


def rows():
    for problem, n in [(rosenbrock, 10), (rosenbrock, 50), (logistic, 100), (logistic, 400)]:
        for label, options in [("`gtol=1e-6`", SAME_TEST), ("Defaults", {})]:
            ours, theirs = (
                race(*problem(n), method, options, 1e-3)
                for method in (jaxcg.as_scipy(), "L-BFGS-B")
            )
            both = [f"{ours[i]:.0f}, {theirs[i]:.0f}" for i in (0, 2)]
            yield [f"{problem.__name__}, n = {n}", label, *both, ours[1] / theirs[1]]


if __name__ == "__main__":
    print_table(
        ["", "Options", "Evaluations: ours, SciPy's", "Overhead of each, µs", "Time"], rows()
    )
