"""sif2jax's constrained problems with n ≤ 200 and at most 1,000 constraints, and who solves them.

`known.csv` lists them, with the lowest feasible f that any solver has found.
"""

import csv
import importlib
import importlib.util
import pathlib
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree

from benchmarks.cutest.suite import stub_parents

with pathlib.Path(__file__).with_name("known.csv").open() as file:
    KNOWN = {row["problem"]: row for row in csv.DictReader(file)}


class Case(NamedTuple):
    """The constraints are one array. Its first entries must be zero, and the rest at least zero."""

    fun: Callable[[Any], Any]
    constraints: Callable[[Any], Any]
    equalities: int
    count: int
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    lowest: float


def _problem(name):
    """Importing the whole of a folder takes a minute."""
    stub_parents()
    folder = f"sif2jax.cutest.{KNOWN[name]['folder']}"
    if folder not in sys.modules:
        sys.modules[folder] = importlib.util.module_from_spec(importlib.util.find_spec(folder))
    plain = name.replace("-", "_")
    return getattr(importlib.import_module(f"{folder}.{plain.lower()}"), plain)()


def load(name, rng=None):
    """With a generator, the start is moved by a tenth."""
    problem = _problem(name)
    x0 = np.asarray(problem.y0, float)
    if rng is not None:
        x0 = x0 + 0.1 * np.where(x0 == 0, 1, x0) * rng.uniform(-1, 1, x0.shape)
    sides = problem.bounds or (-np.inf, np.inf)
    lower, upper = (np.broadcast_to(np.asarray(side, float), x0.shape) for side in sides)
    parts = jax.eval_shape(problem.constraint, x0)
    equalities, others = (sum(leaf.size for leaf in jax.tree.leaves(part)) for part in parts)
    return Case(
        fun=lambda x: jnp.asarray(problem.objective(x, problem.args)).astype(x.dtype),
        constraints=lambda x: ravel_pytree(problem.constraint(x))[0].astype(x.dtype),
        equalities=equalities,
        count=equalities + others,
        x0=np.clip(x0, lower, upper),
        lower=lower,
        upper=upper,
        lowest=float(KNOWN[name]["lowest"] or "nan"),
    )


class Judge:
    """In float64, and in the units that the problem was given in."""

    def __init__(self, case):
        self.case = case
        self.value_and_grad = jax.jit(jax.value_and_grad(case.fun))
        self.constraints = jax.jit(case.constraints)
        self.jacobian = jax.jit(jax.jacfwd(case.constraints))

    def is_solved(self, x, in_float32=False):
        """Feasible, and either as low as the lowest or stationary."""
        case, x = self.case, np.float64(x)
        (f, g), c, jacobian = jax.device_get(
            (self.value_and_grad(x), self.constraints(x), self.jacobian(x))
        )
        if not (np.isfinite(f) and np.isfinite(c).all()):
            return False
        jacobian, is_equality = np.nan_to_num(jacobian), np.arange(case.count) < case.equalities
        slack = 1e-5 * (1 + np.abs(jacobian) @ np.abs(x)) if in_float32 else 1e-6
        of_f, of_g = (1e-3, 1e-2) if in_float32 else (1e-4, 1e-4)
        room = 1e-6 * (1 + np.abs(x))
        outside = (x < case.lower - room) | (x > case.upper + room)
        if np.any(np.where(is_equality, np.abs(c), -c) > slack) or outside.any():
            return False
        if f <= case.lowest + of_f * max(1, abs(case.lowest)):
            return True
        unit = np.eye(x.size)
        normals = [jacobian[c <= 10 * slack], -jacobian[is_equality], np.zeros((1, x.size))]
        normals += [unit[x <= case.lower + room], -unit[x >= case.upper - room]]
        if not np.isfinite(g).all():
            return False
        left = scipy.optimize.nnls(np.vstack(normals).T, g, maxiter=10_000)[1]
        return bool(left <= of_g * max(1, np.linalg.norm(g)))
