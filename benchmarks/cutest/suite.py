"""The CUTEst problems of the protocol, from the package sif2jax."""

import functools
import importlib
import importlib.util
import sys
import types
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

MAX_SIZE = 10_000
SLOW_TO_EVALUATE = {"DMN15102LS", "DMN15103LS", "SCURLY10", "SCURLY20", "SCURLY30"}
_LISTS = {
    False: [("_unconstrained_minimisation", "unconstrained_minimisation_problems")],
    True: [
        ("_bounded_minimisation", "bounded_minimisation_problems"),
        ("_quadratic_problems", "bounded_quadratic_problems"),
    ],
}


class Case(NamedTuple):
    """One problem with its start."""

    name: str
    fun: Callable[[jax.Array], jax.Array]
    x0: jax.Array
    bounds: tuple[np.ndarray, np.ndarray] | None


@functools.cache
def stub_parents() -> None:
    # Importing sif2jax whole takes minutes, so its parent packages are left empty.
    spec = importlib.util.find_spec("sif2jax")
    if spec is None or not spec.submodule_search_locations:
        raise SystemExit('This benchmark needs sif2jax: pip install ".[bench]"')
    root = spec.submodule_search_locations[0]
    for name, path in [("sif2jax", root), ("sif2jax.cutest", f"{root}/cutest")]:
        sys.modules[name] = types.ModuleType(name)
        sys.modules[name].__path__ = [path]
    for name, value in vars(importlib.import_module("sif2jax._problem")).items():
        if name.startswith("Abstract"):
            setattr(sys.modules["sif2jax"], name, value)


@functools.cache
def _problems(bounded: bool) -> dict[str, Any]:
    stub_parents()
    return {
        problem.name: problem
        for module, listed in _LISTS[bounded]
        for problem in getattr(importlib.import_module(f"sif2jax.cutest.{module}"), listed)
        if problem.name not in SLOW_TO_EVALUATE and problem.y0.size <= MAX_SIZE
    }


@functools.cache
def equations() -> dict[str, Any]:
    """The systems of nonlinear equations, by name."""
    stub_parents()
    listed = importlib.import_module("sif2jax.cutest._nonlinear_equations")
    return {problem.name: problem for problem in listed.nonlinear_equations_problems}


def names(bounded: bool = False) -> list[str]:
    """The names of the whole set, sorted."""
    return sorted(_problems(bounded))


def load(name: str, seed: int = 0, bounded: bool = False) -> Case:
    """A problem from its standard start, or with a seed from one moved by a tenth."""
    problem = _problems(bounded)[name]
    x0 = np.asarray(problem.y0, float)
    if seed:
        noise = np.random.default_rng([seed, zlib.crc32(name.encode())])
        x0 = x0 + 0.1 * np.where(x0 == 0, 1, x0) * noise.uniform(-1, 1, x0.shape)
    args = problem.args
    bounds = tuple(np.asarray(side, float) for side in problem.bounds) if bounded else None
    x0 = np.clip(x0, *bounds) if bounded else x0
    return Case(name, lambda x: problem.objective(x, args), jnp.asarray(x0), bounds)
