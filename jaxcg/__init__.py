"""Smooth unconstrained minimisation in JAX: jitted, vmapped and differentiable."""

import importlib
from types import ModuleType

from jaxcg import problems, published
from jaxcg._batch import Batch, Minimum
from jaxcg._compare import Comparison, compare
from jaxcg._directions.beta import Products
from jaxcg._linear_solve import Implicit
from jaxcg._methods import (
    Method,
    bfgs,
    conjugate_gradient,
    dai_liao,
    lbfgs,
    modified_fr,
    modified_prp,
    newton_spectral,
    spectral,
)
from jaxcg._multistart import multistart
from jaxcg._optax import as_optax
from jaxcg._result import Result
from jaxcg._scale_by_cg import scale_by_cg
from jaxcg._scipy import as_scipy
from jaxcg._searches.backtracking import backtracking
from jaxcg._searches.wolfe import improved_wolfe, strong_wolfe, weak_wolfe
from jaxcg._solver import Solver, minimize
from jaxcg._starts import starts_in_box
from jaxcg._state import History, State
from jaxcg._status import Status

__all__ = [
    "Batch",
    "Comparison",
    "History",
    "Implicit",
    "Method",
    "Minimum",
    "Products",
    "Result",
    "Solver",
    "State",
    "Status",
    "as_optax",
    "as_scipy",
    "backtracking",
    "bfgs",
    "compare",
    "conjugate_gradient",
    "dai_liao",
    "improved_wolfe",
    "lbfgs",
    "minimize",
    "modified_fr",
    "modified_prp",
    "multistart",
    "newton_spectral",
    "problems",
    "published",
    "scale_by_cg",
    "spectral",
    "starts_in_box",
    "strong_wolfe",
    "weak_wolfe",
]


def __getattr__(name: str) -> ModuleType:
    # `plot` needs an optional dependency, so it is loaded on first use.
    if name == "plot":
        return importlib.import_module("jaxcg.plot")
    raise AttributeError(f"module 'jaxcg' has no attribute {name!r}")
