"""Smooth minimisation in JAX, free or within bounds: jitted, vmapped and differentiable."""

import importlib
from types import ModuleType

from jaxcg import problems, published
from jaxcg._compare import Comparison, compare
from jaxcg._constraints.kinds import AtLeast, AtMost, Equal
from jaxcg._derivatives.linear_solve import Implicit
from jaxcg._loop.result import Result
from jaxcg._loop.state import History, State
from jaxcg._loop.status import Status
from jaxcg._methods.directions.beta import Products
from jaxcg._methods.factories import (
    Method,
    bfgs,
    conjugate_gradient,
    dai_liao,
    lbfgs,
    modified_fr,
    modified_prp,
    newton_spectral,
    spectral,
    ssbroyden,
)
from jaxcg._methods.searches.backtracking import backtracking
from jaxcg._methods.searches.wolfe import improved_wolfe, strong_wolfe, weak_wolfe
from jaxcg._multistart.batch import Batch, Minimum
from jaxcg._multistart.multistart import multistart
from jaxcg._multistart.starts import starts_in_box
from jaxcg._optax.optimiser import as_optax
from jaxcg._optax.scale_by_cg import scale_by_cg
from jaxcg._optax.stochastic.optimiser import minibatch
from jaxcg._saved.restore import restore
from jaxcg._scipy.method import as_scipy
from jaxcg._solve.bounds import Box
from jaxcg._solve.least_squares import least_squares, sparsity
from jaxcg._solve.solver import Solver, minimize
from jaxcg._solve.uncertainty import Uncertainty, uncertainty

__version__ = "0.2.0"

__all__ = [
    "AtLeast",
    "AtMost",
    "Batch",
    "Box",
    "Comparison",
    "Equal",
    "History",
    "Implicit",
    "Method",
    "Minimum",
    "Products",
    "Result",
    "Solver",
    "State",
    "Status",
    "Uncertainty",
    "as_optax",
    "as_scipy",
    "backtracking",
    "bfgs",
    "compare",
    "conjugate_gradient",
    "dai_liao",
    "improved_wolfe",
    "lbfgs",
    "least_squares",
    "minibatch",
    "minimize",
    "modified_fr",
    "modified_prp",
    "multistart",
    "newton_spectral",
    "problems",
    "published",
    "restore",
    "scale_by_cg",
    "sparsity",
    "spectral",
    "ssbroyden",
    "starts_in_box",
    "strong_wolfe",
    "uncertainty",
    "weak_wolfe",
]


def __getattr__(name: str) -> ModuleType:
    # `plot` needs an optional dependency, so it is loaded on first use.
    if name == "plot":
        return importlib.import_module("jaxcg.plot")
    raise AttributeError(f"module 'jaxcg' has no attribute {name!r}")
