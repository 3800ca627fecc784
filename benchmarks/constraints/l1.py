"""A lasso and a sparse logistic regression, beside scikit-learn and JAXopt's `ProximalGradient`.

Run it with `python -m benchmarks.constraints.l1`. Both JAX solvers are jitted, in float32.
"""

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
from sklearn.linear_model import Lasso, LogisticRegression

import jaxcg
from benchmarks.timing import best_time, compile_timed, print_table

ROWS, COLUMNS = 1000, 500


def design(rng):
    """Neighbouring columns are correlated, and one in twenty has an effect."""
    noise = rng.normal(size=(ROWS, COLUMNS + 2))
    rows = (noise[:, 2:] + noise[:, 1:-1] + noise[:, :-2]) / 3**0.5
    return rows, rows @ (rng.normal(size=COLUMNS) * (rng.uniform(size=COLUMNS) < 0.05))


def lasso(rng, weight=0.03):
    rows, signal = design(rng)
    seen = rng.normal(signal)

    def loss(w, rows, seen):
        return jnp.mean((rows @ w - seen) ** 2) / 2

    theirs = Lasso(weight, fit_intercept=False, tol=1e-12, max_iter=10**5).fit(rows, seen)
    return loss, (rows, seen), weight, theirs.coef_


def logistic(rng, weight=0.005):
    rows, signal = design(rng)
    signs = np.sign(rng.logistic(signal))

    def loss(w, rows, signs):
        return jnp.mean(jax.nn.softplus(-signs * (rows @ w)))

    options = {"solver": "liblinear", "fit_intercept": False, "tol": 1e-10, "max_iter": 10**4}
    theirs = LogisticRegression(C=1 / (weight * ROWS), l1_ratio=1, **options).fit(rows, signs)
    return loss, (rows, signs), weight, theirs.coef_[0]


def row(make):
    loss, data, weight, exact = make(np.random.default_rng(0))
    data, start, cells = tuple(map(jnp.asarray, data)), jnp.zeros(COLUMNS), []
    peer = jaxopt.ProximalGradient(loss, jaxopt.prox.prox_lasso)
    for solve in (
        lambda data: jaxcg.minimize(loss, start, data, l1=weight).x,
        lambda data: peer.run(start, weight, *data).params,
    ):
        x, seconds = best_time(compile_timed(solve, data)[0], data, least=5)
        cells += [int(np.sum((x == 0) != (exact == 0))), float(np.abs(x - exact).max()), seconds]
    return make.__name__, int(np.sum(exact == 0)), *cells


if __name__ == "__main__":
    each = ["Zeros that differ", "Largest error", "Seconds"]
    header = ["", "Zeros", *each, *(f"JAXopt: {name.lower()}" for name in each)]
    print_table(header, map(row, [lasso, logistic]))
