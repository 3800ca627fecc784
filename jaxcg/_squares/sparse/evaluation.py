"""The entries of a sparse Jacobian and their pattern, from products with the user's residuals."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxcg._arrays import control
from jaxcg._arrays.patternless import patternless
from jaxcg._objective.objective import TracedObjective
from jaxcg._objective.program import Operands, Program
from jaxcg._squares.context import Context
from jaxcg._squares.past import start_sizes
from jaxcg._squares.residuals import Function
from jaxcg._squares.sparse.detection import detect
from jaxcg._squares.sparse.jacobian import Sparse
from jaxcg._squares.sparse.pattern import Pattern

# Entries that happen to be zero at x, as many are at zero, are not so after this share of a nudge.
_NUDGE = 1e-3
_CLASSES_AT_ONCE = 8
# A product by the entries may differ from the true one by eps to this power of its terms.
_ROUNDING_POWER = 0.6


def sparse(function: Function, pattern: Pattern | None, x: Array) -> tuple[Sparse, Array]:
    """J at x, and whether one more product bears out that it has no other entries.

    The user's own sparse `jac` needs no pattern.
    """
    if (own := function.own_sparse(x)) is not None:
        return own, jnp.array(True)
    assert pattern is not None
    products, n, m = function.products(x), x.size, function(x).size
    test = jnp.maximum(jnp.abs(x), start_sizes(function.context.start))
    test *= patternless((x,), jnp.int32(0))[0]

    def of_colour(colour: Array) -> Array:
        seed = (pattern.colours == colour).astype(x.dtype)
        return products.times(jnp.where(colour < 0, test, seed))

    def of_row(row: Array) -> Array:
        return products.transposed(jax.nn.one_hot(row, m, dtype=x.dtype))

    work = max(function.objective.work, n)
    compressed = control.mapped(of_colour, jnp.append(pattern.palette, -1), work)
    rows, columns = jnp.asarray(pattern.rows), jnp.asarray(pattern.columns)
    entries = compressed[jnp.asarray(pattern.colours)[columns], rows]
    if count := len(pattern.dense_rows):
        rows = jnp.append(rows, jnp.repeat(pattern.dense_rows, n))
        columns = jnp.append(columns, jnp.tile(jnp.arange(n, dtype=columns.dtype), count))
        entries = jnp.append(entries, control.mapped(of_row, jnp.asarray(pattern.dense_rows), work))
    jacobian = Sparse(rows=rows, columns=columns, entries=entries, shape=(m, n))

    allowed = function.context.eps**_ROUNDING_POWER * jacobian.reach(jnp.abs(test))
    return jacobian, ~jnp.any(jnp.abs(jacobian.times(test) - compressed[-1]) > allowed)


def find_pattern(
    program: Program, operands: Operands, context: Context, x: Array
) -> scipy.sparse.csr_array | None:
    """That of J close to x; None if it is not sparse. This cannot be traced."""
    hit, in_row = program.jit(_hits), program.jit(_row_entries)

    def hits(classes: np.ndarray, count: int) -> np.ndarray:
        classes = jax.device_put(classes.astype(np.int32))
        firsts = range(0, count, _CLASSES_AT_ONCE)
        return np.concatenate([hit(operands, context, x, classes, k) for k in firsts])[:count]

    def row_entries(rows: np.ndarray) -> np.ndarray:
        return np.stack([in_row(operands, context, x, int(row)) for row in rows])

    return detect(hits, row_entries, program.objective.shapes.aux.weighted.size, x.size)


def _nudged(context: Context, x: Array) -> tuple[Array, Array]:
    """Also moves of the unknowns, of their own sizes, that are unlikely to cancel in a product."""
    moves = jnp.maximum(jnp.abs(x), start_sizes(context.start)) * patternless((x,), jnp.int32(1))[0]
    moves = context.with_room(x, moves)
    return context.inside(x + _NUDGE * moves), moves


def _hits(
    program: Program, operands: Operands, context: Context, x: Array, classes: Array, first: Array
) -> Array:
    x, moves = _nudged(context, x)
    times = Function(TracedObjective(program, operands), context).products(x).times
    chosen = jnp.int32(first) + jnp.arange(_CLASSES_AT_ONCE, dtype=jnp.int32)
    return jax.vmap(lambda k: times(jnp.where(classes == k, moves, 0)) != 0)(chosen)


def _row_entries(
    program: Program, operands: Operands, context: Context, x: Array, row: Array
) -> Array:
    products = Function(TracedObjective(program, operands), context).products(
        _nudged(context, x)[0]
    )
    return products.transposed(jax.nn.one_hot(row, products.residuals.size, dtype=x.dtype)) != 0
