"""A start under constraints: one solve, or with hops a chain of them.

Only a feasible point says anything of the landscape, so each descent of a chain is a whole solve.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from jaxcg._arrays import control, vectors
from jaxcg._constraints.outcome import ConstrainedHistory
from jaxcg._derivatives.implicit_constraints import Solution
from jaxcg._loop import history as histories
from jaxcg._loop.counts import Counts
from jaxcg._loop.limits import EVALUATIONS_PER_ITERATION, Limits
from jaxcg._loop.result import Result
from jaxcg._loop.status import Status
from jaxcg._multistart import walk as walks
from jaxcg._multistart.batch import best_index, take
from jaxcg._multistart.chains import Course
from jaxcg._multistart.walk import Hop, Walk
from jaxcg._objective.program import Operands, Program
from jaxcg._solve.constrained import traced
from jaxcg._solve.observers import call_back
from jaxcg._solve.options import Settings

# Two solves that reach one minimum agree in f to eps to this power.
_SAME_POWER = 2 / 3


class _Chain(NamedTuple):
    lowest: Solution  # with the counts of the whole chain
    descents: Array
    walk: Walk
    hop: Hop
    start: Array  # of the next descent
    goes_on: Array
    history: Any


def run(
    program: Program,
    settings: Settings,
    operands: Operands,
    limits: Limits,
    x0: ArrayTree,
    course: Course | None,
) -> Solution:
    if course is None:
        return traced.solve(program, settings, operands, limits, x0)
    layout, like = program.layout, program.layout.pack(x0)
    unwatched = dataclasses.replace(settings, history_rows=0, callback=None)

    def descend(start: Array, spent: Array) -> Solution:
        left = limits if limits.maxfev is None else limits._replace(maxfev=limits.maxfev - spent)
        return traced.solve(
            program, unwatched, operands, left, layout.unpack(vectors.unravel(start, like))
        )

    def go_on(chain: _Chain) -> _Chain:
        found = descend(chain.start, chain.lowest.result.nfev)
        end, lowest = found.result, _lower(chain.lowest, found, is_first=chain.descents == 0)
        walk = walks.after(
            chain.walk,
            chain.hop,
            x=vectors.ravel(layout.pack(end.x)),
            fun=jnp.where(end.at_minimum, end.fun, jnp.inf),
            error=vectors.coarsest_eps(like) ** _SAME_POWER * jnp.abs(end.fun),
            evaluations=end.nfev,
        )
        key = jax.random.fold_in(jax.random.wrap_key_data(course.key), chain.descents + 1)
        hop, start = walks.propose(walk, course.region, key)
        goes_on = chain.descents < course.hops
        if limits.maxfev is not None:
            goes_on &= lowest.result.nfev + 2 * EVALUATIONS_PER_ITERATION <= limits.maxfev
        if settings.callback is not None:
            shown = dataclasses.replace(lowest.result, status=jnp.int32(Status.RUNNING))
            goes_on &= ~call_back(settings.callback, shown, chain.goes_on)
        history = chain.history and histories.write(
            chain.history, entry(lowest.result), chain.descents, jnp.array(True)
        )
        return _Chain(lowest, chain.descents + 1, walk, hop, start, goes_on, history)

    def entry(result: Result) -> Any:
        gradient_norm = vectors.max_norm(tuple(jax.tree.leaves(result.jac)))
        return ConstrainedHistory(
            fun=result.fun,
            gradient_norm=gradient_norm,
            step=jnp.zeros_like(gradient_norm),
            nfev=result.nfev,
            njev=result.njev,
            x=layout.pack(result.x) if settings.iterates else None,
            violation=result.violation,
        )

    start, rows = vectors.ravel(like), settings.history_rows
    shapes = jax.eval_shape(descend, start, jnp.int32(0))
    blank = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
    walk, hop = walks.begin(start, blank.result.fun)
    history = histories.blank(entry(blank.result), rows) if rows else None
    first = _Chain(blank, jnp.int32(0), walk, hop, start, jnp.array(True), history)
    chain = control.while_loop(lambda chain: chain.goes_on, go_on, first)
    history = chain.history and histories.finish(chain.history, chain.descents - 1, layout)
    return chain.lowest._replace(result=dataclasses.replace(chain.lowest.result, history=history))


def _lower(lowest: Solution, found: Solution, is_first: Array) -> Solution:
    """The better of the two, with the counts of both."""
    both = jax.tree.map(lambda *pair: jnp.stack(pair), lowest, found)
    better = take(both, jnp.where(is_first, 1, best_index(both.result)))
    counts = {name: getattr(both.result, name).sum(dtype=jnp.int32) for name in Counts._fields}
    return better._replace(result=dataclasses.replace(better.result, **counts))
