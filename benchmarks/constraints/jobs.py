"""Constrained jobs in raw units, each with an answer that was found in another way.

Run it with `python -m benchmarks.constraints.jobs`.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.special

import jaxcg
from benchmarks.timing import print_table
from jaxcg import AtLeast, AtMost, Box, Equal


class Job(NamedTuple):
    fun: Callable[[Any], Any]
    x0: Any
    constraints: list[Any]
    bounds: Any
    # In float64: the least f, and SLSQP's evaluations if that is what found it.
    least: Callable[["Job"], tuple[float, int | None]]


def by_slsqp(job, unit=1.0, start=None):
    """With jitted derivatives, and with f in a unit that suits it."""
    x0, unravel = jax.flatten_util.ravel_pytree(job.x0 if start is None else start)

    def rows(given):
        sign = -1 if isinstance(given, AtMost) else 1
        c = jax.jit(
            lambda x: sign * (jax.flatten_util.ravel_pytree(given.c(unravel(x)))[0] - given[1])
        )
        kind = "eq" if isinstance(given, Equal) else "ineq"
        jac = jax.jit(jax.jacfwd(c))
        return {"type": kind, "fun": lambda x: np.array(c(x)), "jac": lambda x: np.array(jac(x))}

    both = jax.jit(jax.value_and_grad(lambda x: job.fun(unravel(x)) / unit))
    end = scipy.optimize.minimize(
        lambda x: jax.tree.map(np.array, both(x)),
        np.array(x0),
        jac=True,
        method="SLSQP",
        bounds=job.bounds and scipy.optimize.Bounds(*job.bounds),
        constraints=list(map(rows, job.constraints)),
        options={"ftol": 1e-10, "maxiter": 1000},
    )
    return end.fun * unit, end.nfev


def portfolio(rng, n=100):
    """The least variance of daily returns, for a mean return, with no short sale."""
    loadings = rng.normal(0.005, 0.004, (n, 4))
    covariance = loadings @ loadings.T + np.diag(rng.uniform(0.005, 0.02, n) ** 2)
    means = rng.normal(4e-4, 3e-4, n)
    constraints = [Equal(jnp.sum, 1), AtLeast(lambda w: means @ w, 7e-4)]
    return Job(
        lambda w: w @ covariance @ w,
        np.full(n, 1 / n),
        constraints,
        Box(0, 0.1),
        lambda job: by_slsqp(job, unit=1e-5),
    )


def cart_pole(rng, n=100):
    """Swing a pole up in two seconds with the least squared force, by trapezoidal collocation."""
    step, goal = 2 / (n - 1), np.array([rng.uniform(0.8, 1.2), np.pi, 0, 0])

    def rates(z):
        _, angle, speed, spin, force = z.T
        sin, cos = jnp.sin(angle), jnp.cos(angle)
        push, mass = force + 0.15 * sin * spin**2, 1 + 0.3 * sin**2
        turning = -(push * cos + 1.3 * 9.81 * sin) / (0.5 * mass)
        return jnp.stack([speed, spin, (push + 0.3 * 9.81 * cos * sin) / mass, turning], 1)

    def defects(z):
        slopes = rates(z)
        return jnp.diff(z[:, :4], axis=0) - step * (slopes[1:] + slopes[:-1]) / 2

    constraints = [Equal(defects), Equal(lambda z: z[0, :4]), Equal(lambda z: z[-1, :4] - goal)]
    start = np.linspace(0, 1, n)[:, None] * np.append(goal, 0)
    return Job(lambda z: step * jnp.sum(z[:, 4] ** 2), start, constraints, None, by_slsqp)


def maximum_entropy(rng, n=10_000):
    """A distribution of speeds in m/s, with a given mean and mean square."""
    speeds, mean = np.linspace(0, 1500, n), rng.uniform(450, 550)
    powers, moments = np.stack([speeds, speeds**2]), np.array([mean, mean**2 + 250.0**2])

    def least(_):
        def dual(w):
            return scipy.special.logsumexp(w @ (powers / moments[:, None] - 1))

        return -scipy.optimize.minimize(dual, np.zeros(2), tol=1e-12).fun, None

    constraints = [Equal(jnp.sum, 1), Equal(lambda p: powers @ p, moments)]
    return Job(
        lambda p: -jnp.sum(jax.scipy.special.entr(p)), np.full(n, 1 / n), constraints, Box(0), least
    )


def monotone_fit(rng, n=1000):
    """Heights in millimetres, which cannot fall."""
    seen = rng.normal(500 + 1200 * np.linspace(0, 1, n) ** 0.6, 30)

    def least(job):
        return job.fun(scipy.optimize.isotonic_regression(seen).x), None

    return Job(lambda x: jnp.sum((x - seen) ** 2), seen, [AtLeast(jnp.diff)], None, least)


def hanging_chain(rng, n=60):
    """Links of 25 cm and 2 kg, between two posts."""
    span, link = rng.uniform(9, 11), 0.25

    def lengths(joints):
        ends = jnp.concatenate([jnp.zeros((1, 2)), joints, jnp.array([[span, 0]])])
        return jnp.sum(jnp.diff(ends, axis=0) ** 2, 1)

    def least(_):
        loads = np.arange(n) - (n - 1) / 2
        pull = scipy.optimize.brentq(lambda h: link * np.sum(h / np.hypot(h, loads)) - span, 1, 1e4)
        return 19.62 * np.cumsum(link * loads / np.hypot(pull, loads)).sum(), None

    start = np.linspace(0, 1, n + 1)[1:-1, None] * np.array([span, 0])
    return Job(lambda x: 19.62 * jnp.sum(x[:, 1]), start, [Equal(lengths, link**2)], None, least)


def fair_network(rng, rows=400):
    """A small classifier whose mean scores in two groups must be close."""
    inputs, group = rng.normal(size=(rows, 4)), np.arange(rows) % 2
    inputs[:, 0] += group
    signs = np.sign(inputs[:, 0] + np.sin(2 * inputs[:, 1]) - 0.5 + rng.normal(0, 0.5, rows))

    def scores(p):
        return jnp.tanh(inputs @ p["w"] + p["b"]) @ p["v"]

    def loss(p):
        decay = sum(jnp.sum(leaf**2) for leaf in p.values())
        return jnp.mean(jax.nn.softplus(-signs * scores(p))) + 1e-3 * decay

    def gap(p):
        return jnp.mean(jax.nn.sigmoid(scores(p)) * (4 * group - 2))

    start = {"w": rng.normal(0, 0.5, (4, 8)), "b": np.zeros(8), "v": rng.normal(0, 0.3, 8)}
    return Job(loss, start, [AtMost(gap, 0.05)], None, None)


JOBS = [portfolio, cart_pole, maximum_entropy, monotone_fit, hanging_chain, fair_network]


def row(make, seed):
    """Right is within 1e-6 of the least f, or in float32 within 1e-4."""
    cells, least, theirs = [], None, None
    for x64, share in (True, 1e-6), (False, 1e-4):
        job = make(np.random.default_rng(seed))
        with jax.enable_x64(x64):
            began = time.perf_counter()
            end = jaxcg.minimize(job.fun, job.x0, bounds=job.bounds, constraints=job.constraints)
            seconds = time.perf_counter() - began
        with jax.enable_x64(True):
            x = jax.tree.map(np.float64, end.x)
            if job.least is None:  # it has many minima, so SLSQP goes on from this one
                least = by_slsqp(job, start=x)[0]
            elif least is None:
                least, theirs = job.least(job)
            is_right = bool(abs(job.fun(x) - least) <= share * abs(least))
        verdict = "right" if is_right else "not right"
        status = jaxcg.Status(int(end.status)).name
        cells += [f"{status}, {verdict}", int(end.nfev + end.nhev), seconds]
    return make.__name__, sum(a.size for a in jax.tree.leaves(x)), theirs or "", *cells


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.constraints.jobs")
    parser.add_argument("names", nargs="*", help="by default all")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    chosen = [job for job in JOBS if job.__name__ in options.names or not options.names]
    each = "Evaluations", "Seconds"
    header = ["", "n", "SLSQP's evaluations", "float64", *each, "float32", *each]
    print_table(header, (row(job, options.seed) for job in chosen))
