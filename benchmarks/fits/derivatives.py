"""Derivatives of the fits of set 1 in their data, beside a float64 solve with the whole Hessian.

Run it with `python -m benchmarks.fits.derivatives`. The Jacobian of x in the last array of data is
taken by rows, and along one random direction. An error is relative, for the worst unknown.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from benchmarks.fits.judge import Judge
from benchmarks.fits.measure import HALVES, load, own_fits
from benchmarks.timing import print_table

MOST_ROWS = 8


def derivatives(fit, direction):
    def solution(last):
        return jaxcg.minimize(fit.fun, fit.x0, (*fit.data[:-1], last)).x

    @jax.jit
    def both(last):
        x, forward = jax.linearize(solution, last)
        backward = jax.linear_transpose(forward, last)
        rows = jax.vmap(backward)(jnp.eye(x.size, dtype=x.dtype)[:MOST_ROWS])[0]
        return x, rows, forward(direction.astype(x.dtype))

    return jax.device_get(both(fit.data[-1]))


def reference(fit, x, direction):
    judge = Judge(fit.fun, None)
    judge.use(fit.data)
    x = judge.polish(np.float64(x))
    hessian = np.asarray(jax.jit(jax.hessian(fit.fun))(x, *fit.data))
    units = np.outer(*[np.diag(hessian) ** -0.5] * 2)
    inverse = units * np.linalg.inv(units * hessian)

    def gradient(last):
        return jax.grad(fit.fun)(x, *fit.data[:-1], last)

    rows = jax.vmap(jax.vjp(gradient, fit.data[-1])[1])(-inverse[:MOST_ROWS])[0]
    return rows, -inverse @ jax.jvp(gradient, (fit.data[-1],), (direction,))[1]


def errors(fit, dtype):
    fit = fit.cast(dtype)
    direction = np.random.default_rng(0).normal(size=fit.data[-1].shape)
    with jax.enable_x64(dtype == np.float64):
        x, rows, along = derivatives(fit, direction)
    true_rows, true_along = reference(fit.cast(float), x, direction)
    wrong, size = (
        np.linalg.norm(a.reshape(len(a), -1), axis=1) for a in (rows - true_rows, true_rows)
    )
    # A row's norm is the typical size of its product with the direction.
    return float(np.max(wrong / size)), float(np.max(abs(along - true_along)[:MOST_ROWS] / size))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    seed = parser.parse_args().seed
    jax.config.update("jax_enable_x64", True)
    names = [(half, name) for half in HALVES if half[0] == "1" for name in own_fits(HALVES[half])]
    fits = ((name, load(half, name, seed)[half]) for half, name in names)
    rows = ([name, *errors(fit, np.float32), *errors(fit, np.float64)] for name, fit in fits)
    print_table(["Fit", "float32: reverse", "forward", "float64: reverse", "forward"], rows)


if __name__ == "__main__":
    main()
