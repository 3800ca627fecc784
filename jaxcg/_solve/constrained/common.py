"""What every driver decides before a constrained solve begins."""

from typing import Any

import jax
from chex import ArrayTree

from jaxcg._arrays import vectors
from jaxcg._constraints.context import Context
from jaxcg._constraints.sqp import iteration
from jaxcg._constraints.tracing import shapes_of
from jaxcg._loop.limits import Limits
from jaxcg._objective.program import Program
from jaxcg._solve.options import Settings


def context_of(program: Program, settings: Settings, limits: Limits, x0: ArrayTree) -> Context:
    arrays = jax.tree.leaves((x0, program.objective.shapes.fun, shapes_of(program).outputs))
    return Context(
        x0=x0,
        limits=limits,
        layout=program.layout,
        eps=vectors.coarsest_eps(arrays),
        euclidean=settings.euclidean,
    )


def begins_with_sqp(
    context: Context, settings: Settings, constraints: int, preconditioner: Any
) -> bool:
    """Not if the user has said anything of the method, since that is the inner solver's."""
    is_default = settings.method is None and not settings.tuning and preconditioner is None
    return is_default and iteration.pays(context, constraints)
