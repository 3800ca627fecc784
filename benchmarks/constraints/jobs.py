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
from sklearn.svm import SVC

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


def around_a_pond(rng, n=50):
    """Drive 400 m in a minute, past a pond, with the least squared acceleration."""
    step, centre = 60 / (n - 1), np.array([rng.uniform(150, 250), 10])

    def defects(z):
        return jnp.diff(z[:, :4], axis=0) - step * (z[1:, 2:] + z[:-1, 2:]) / 2

    constraints = [
        Equal(defects),
        Equal(lambda z: z[jnp.array([0, -1]), :4] - np.array([[0, 0, 0, 0], [400, 0, 0, 0]])),
        AtLeast(lambda z: jnp.sum((z[:, :2] - centre) ** 2, 1), 60.0**2),
        AtMost(lambda z: jnp.sum(z[:, 2:4] ** 2, 1), 9.5**2),
    ]
    start = np.linspace(0, 400, n)[:, None] * np.eye(6)[0]
    return Job(lambda z: step * jnp.sum(z[:, 4:] ** 2), start, constraints, None, None)


def convex_fit(rng, n=300):
    """Prices of options in dollars, which are convex in the strike."""
    seen = rng.normal(20 * np.logaddexp(0, np.linspace(5, -5, n)), 0.5)
    bends = np.diff(np.eye(n), 2, axis=0)

    def least(_):
        return np.sum((scipy.optimize.nnls(bends.T, -seen, maxiter=10**5)[0] @ bends) ** 2), None

    is_convex = AtLeast(lambda x: jnp.diff(x, 2))
    return Job(lambda x: jnp.sum((x - seen) ** 2), np.zeros(n), [is_convex], None, least)


def dispatch(rng, hours=24, plants=8):
    """Megawatts from each plant in each hour, at the least cost, with limits on their ramps."""
    demand = 2200 + 900 * np.sin(np.arange(hours) / 3.8) + rng.normal(0, 60, hours)
    linear, quadratic = rng.uniform(15, 45, (1, plants)), rng.uniform(0.002, 0.02, (1, plants))
    constraints = [
        Equal(lambda p: jnp.sum(p - 3e-5 * p**2, 1) - demand),
        AtMost(lambda p: jnp.diff(p, axis=0), 60),
        AtLeast(lambda p: jnp.diff(p, axis=0), -60),
    ]
    return Job(
        lambda p: jnp.sum(linear * p + quadratic * p**2),
        np.full((hours, plants), 100.0),
        constraints,
        Box(50, 600),
        lambda job: by_slsqp(job, unit=1e3),
    )


def transport(rng, n=50):
    """Tonnes between n depots and n shops, at a cost by the kilometre and with some entropy."""
    depots, shops = rng.uniform(0, 300, (2, n, 2))
    costs = np.linalg.norm(depots[:, None] - shops[None], axis=2)
    stock, wanted = 5000 * rng.dirichlet(np.full(n, 5), 2)

    def cost(x):
        return jnp.sum(costs * x - 60 * jax.scipy.special.entr(x))

    def least(_):
        x = np.exp(-costs / 60)
        for _ in range(2000):
            x *= (stock / x.sum(1))[:, None]
            x *= wanted / x.sum(0)
        return cost(x), None

    constraints = [Equal(lambda x: x.sum(1) - stock), Equal(lambda x: x.sum(0) - wanted)]
    return Job(cost, np.ones((n, n)), constraints, Box(0), least)


def support_vectors(rng, n=600):
    """The dual of a support vector machine with a Gaussian kernel."""
    points = rng.normal(size=(n, 5))
    signs = np.sign(points[:, 0] * points[:, 1] + rng.normal(0, 0.5, n))
    kernel = np.exp(-np.sum((points[:, None] - points[None]) ** 2, 2) / 4)

    def dual(a):
        return (a * signs) @ kernel @ (a * signs) / 2 - jnp.sum(a)

    def least(_):
        machine, a = SVC(C=10, kernel="precomputed", tol=1e-9).fit(kernel, signs), np.zeros(n)
        a[machine.support_] = np.abs(machine.dual_coef_[0])
        return dual(a), None

    return Job(dual, np.zeros(n), [Equal(lambda a: signs @ a)], Box(0, 10), least)


def water_filling(rng, n=10_000):
    """Watts for each channel, for the most bits in a second."""
    noise, total = 1e-4 * rng.lognormal(0, 1, n), 2.0

    def loss(watts):
        return -15e3 * jnp.sum(jnp.log2(1 + watts / noise))

    def least(_):
        level = scipy.optimize.brentq(
            lambda a: np.maximum(a - noise, 0).sum() - total, 0, 1, xtol=1e-18
        )
        return loss(np.maximum(level - noise, 0)), None

    return Job(loss, np.zeros(n), [AtMost(jnp.sum, total)], Box(0), least)


JOBS = [portfolio, cart_pole, maximum_entropy, monotone_fit, hanging_chain, fair_network]
JOBS += [around_a_pond, convex_fit, dispatch, transport, support_vectors, water_filling]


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
        cells += [f"{status}, {verdict}", int(end.nfev), int(end.nhev), seconds]
    return make.__name__, sum(a.size for a in jax.tree.leaves(x)), theirs or "", *cells


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.constraints.jobs")
    parser.add_argument("names", nargs="*", help="by default all")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    chosen = [job for job in JOBS if job.__name__ in options.names or not options.names]
    each = "`nfev`", "`nhev`", "Seconds"
    header = ["", "n", "SLSQP's evaluations", "float64", *each, "float32", *each]
    print_table(header, (row(job, options.seed) for job in chosen))
