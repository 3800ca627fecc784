"""The least of gᵀp + ½pᵀp with lower ≤ Ap ≤ upper, by the dual method of Goldfarb and Idnani.

It starts from a minimum on some of the constraints, and brings in one violated row at a time. An
active row leaves when its multiplier falls to zero. A row that contradicts the active ones is
passed over, so there is always an answer.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import control
from jaxcg._arrays.vectors import matmul, select

# A row whose part outside the span of the active ones is below so many ulps depends on them.
_DEPENDENT_ULPS = 16
# A guard against cycling, as turns for each unknown.
_MOST_TURNS = 10


class Problem(NamedTuple):
    """Each row of A has a norm of 1, or is zero."""

    gradient: Array
    rows: Array
    lower: Array
    upper: Array
    slack: Array  # a violation of so much is rounding
    is_equality: Array
    eps: float


class Basis(NamedTuple):
    """n directions. One that belongs to an active row changes that row by 1, and no other.

    The rest are free: orthonormal, and orthogonal to those and to the active rows.
    """

    columns: Array
    owners: Array  # the row of each column
    sides: Array  # 1 at its lower limit, -1 at its upper, and 0 for a free column

    @classmethod
    def empty(cls, like: Array) -> "Basis":
        return cls(
            columns=jnp.eye(like.size, dtype=like.dtype),
            owners=jnp.zeros(like.size, jnp.int32),
            sides=jnp.zeros_like(like),
        )

    @property
    def is_free(self) -> Array:
        return self.sides == 0

    def by_row(self, entries: Array, rows: int) -> Array:
        """From one entry for each column, with zero for a row that is not active."""
        return jnp.zeros(rows, entries.dtype).at[self.owners].add(self.sides * entries)

    def free_columns(self) -> Array:
        """As the first rows of a matrix whose others are zero."""
        places = jnp.where(self.is_free, jnp.cumsum(self.is_free) - 1, self.sides.size)
        return jnp.zeros_like(self.columns).at[places].set(self.columns.T, mode="drop")

    def move(self, changes: Array) -> Array:
        """The shortest that changes each active row by so much."""
        return matmul(self.columns, jnp.where(self.is_free, 0, self.sides * changes[self.owners]))

    def with_row(self, row: Array, side: Array, coordinates: Array) -> tuple["Basis", Array]:
        """And its column. A Householder reflection turns one free column towards the row."""
        free = jnp.where(self.is_free, coordinates, 0)
        square, along = jnp.sum(free * free), matmul(self.columns, free)
        k = jnp.argmax(jnp.where(self.is_free, jnp.abs(free), -1))
        length, column = jnp.copysign(square**0.5, free[k]), along / square
        reflected = (along + length * self.columns[:, k]) / (square + length * free[k])
        columns = self.columns - jnp.outer(reflected, free) - jnp.outer(column, coordinates - free)
        return self._with(k, columns, column, row, side), k

    def without(self, k: Array) -> "Basis":
        """With column k set free."""
        unit = self.columns[:, k] / jnp.linalg.norm(self.columns[:, k])
        overlaps = jnp.where(self.is_free, 0, matmul(unit, self.columns))
        return self._with(k, self.columns - jnp.outer(unit, overlaps), unit, 0, 0)

    def _with(
        self, k: Array, columns: Array, column: Array, row: Array | int, side: Array | int
    ) -> "Basis":
        is_it = jnp.arange(self.sides.size) == k
        return Basis(
            columns=jnp.where(is_it[None], column[:, None], columns),
            owners=jnp.where(is_it, row, self.owners),
            sides=jnp.where(is_it, side, self.sides),
        )


class Solution(NamedTuple):
    p: Array
    basis: Basis
    forces: Array  # the multiplier of each column's row, which is not negative for an inequality


def solve(problem: Problem, start: Basis) -> Solution:
    """`start` holds a guess at the active rows, or none."""
    first = _on_active_rows(problem, start)
    is_closed = first.basis.by_row(jnp.ones_like(first.p), len(problem.rows)) != 0
    is_closed |= jnp.all(problem.rows == 0, 1)
    turn = _Turn(first, is_closed, _most_violated(problem, first.p, is_closed), jnp.int32(0))
    most = _MOST_TURNS * (first.p.size + 2) + jnp.sum(problem.is_equality, dtype=jnp.int32)
    return control.while_loop(
        lambda turn: (turn.entering.side != 0) & (turn.count < most),
        lambda turn: _next(problem, turn),
        turn,
    ).solution


def guessed_basis(problem: Problem, sides: Array) -> Basis:
    """That of the rows with a side, by one QR factorisation; or an empty one if they depend.

    The rows whose multipliers are then negative are left out, as `solve` requires.
    """
    n = problem.gradient.size
    owners = jnp.argsort(sides == 0)[:n].astype(jnp.int32)
    sides = sides[owners]
    q, r = jnp.linalg.qr(problem.rows[owners].T * sides[None])
    r += jnp.diag(sides == 0).astype(r.dtype)
    columns = jax.scipy.linalg.solve_triangular(r, q.T).T
    is_sound = _DEPENDENT_ULPS * problem.eps * jnp.sum(jnp.max(jnp.abs(columns), 0) ** 2) ** 0.5 < 1
    basis = select(is_sound, Basis(columns, owners, sides), Basis.empty(problem.gradient))
    return released(problem, basis, lambda basis: _on_active_rows(problem, basis).forces)


def released(problem: Problem, basis: Basis, margins: Callable[[Basis], Array]) -> Basis:
    """Without the inequalities whose margins are negative, the lowest first."""

    def with_margins(basis: Basis) -> tuple[Basis, Array]:
        return basis, jnp.where(_can_leave(problem, basis), margins(basis), 0)

    return control.while_loop(
        lambda both: jnp.min(both[1]) < 0,
        lambda both: with_margins(both[0].without(jnp.argmin(both[1]))),
        with_margins(basis),
    )[0]


class _Entering(NamedTuple):
    row: Array
    side: Array  # 0 if no row is violated
    force: Array  # its multiplier so far


class _Turn(NamedTuple):
    solution: Solution
    is_closed: Array  # of each row: whether it is active, or has been passed over
    entering: _Entering
    count: Array  # type: ignore[assignment]


def _next(problem: Problem, turn: _Turn) -> _Turn:
    """Raise the entering row's multiplier until that row holds, or another's falls to zero."""
    (p, basis, forces), (row, side, force) = turn.solution, turn.entering
    normal, limit = side * problem.rows[row], _limit(problem, row, side)
    gap, coordinates = jnp.maximum(limit - jnp.sum(normal * p), 0), matmul(normal, basis.columns)
    free, rates = jnp.where(basis.is_free, coordinates, 0), jnp.where(basis.is_free, 0, coordinates)
    noise = _DEPENDENT_ULPS * problem.eps * (1 + jnp.max(jnp.abs(rates)))
    square = jnp.sum(free * free)
    is_independent = square > noise * noise

    to_hold = jnp.where(is_independent, gap / square, jnp.inf)
    can_block = _can_leave(problem, basis) & (rates > noise)
    to_zero = jnp.where(can_block, jnp.maximum(forces, 0) / rates, jnp.inf)
    rise, blocking = jnp.minimum(to_hold, jnp.min(to_zero)), jnp.argmin(to_zero)
    is_repeated = ~is_independent & (gap <= problem.slack[row] + noise * jnp.max(jnp.abs(p)))
    rise = jnp.where(is_repeated, jnp.inf, rise)
    enters, is_blocked = is_independent & (to_hold <= rise), rise < to_hold
    rise = jnp.where(enters | is_blocked, rise, 0)
    p += jnp.where(is_independent, rise, 0) * matmul(basis.columns, free)

    def added(moved: Solution) -> Solution:
        more, k = moved.basis.with_row(row, side, coordinates)
        return Solution(p, more, moved.forces.at[k].set(force + rise))

    def dropped(moved: Solution) -> Solution:
        return Solution(p, moved.basis.without(blocking), moved.forces.at[blocking].set(0))

    moved = Solution(p, basis, forces - rise * rates)
    changed = jnp.where(is_blocked, basis.owners[blocking], row)
    is_closed = turn.is_closed.at[changed].set(~is_blocked)
    going_on = turn.entering._replace(force=force + rise)
    return _Turn(
        solution=control.first_of(moved, (enters, added), (is_blocked, dropped)),
        is_closed=is_closed,
        entering=select(is_blocked, going_on, _most_violated(problem, p, is_closed)),
        count=turn.count + 1,
    )


def _most_violated(problem: Problem, p: Array, is_closed: Array) -> _Entering:
    """Equalities come first, violated or not, so that the free columns keep to them."""
    values = matmul(problem.rows, p)
    excess = jnp.maximum(problem.lower - values, values - problem.upper) - problem.slack
    excess -= 4 * problem.eps * jnp.max(jnp.abs(p))
    excess = jnp.where(is_closed, 0, jnp.where(problem.is_equality, jnp.inf, excess))
    row = jnp.argmax(excess).astype(jnp.int32)
    side = jnp.where(excess[row] > 0, jnp.where(values[row] < problem.lower[row], 1, -1), 0)
    return _Entering(row=row, side=side.astype(p.dtype), force=jnp.zeros((), p.dtype))


def _on_active_rows(problem: Problem, basis: Basis) -> Solution:
    """The minimum with each of them at its limit."""
    slopes = matmul(problem.gradient, basis.columns)
    limits = _limit(problem, basis.owners, basis.sides)
    p = matmul(basis.columns, jnp.where(basis.is_free, -slopes, limits))
    return Solution(p, basis, jnp.where(basis.is_free, 0, slopes + matmul(p, basis.columns)))


def _limit(problem: Problem, row: Array, side: Array) -> Array:
    """The least that side·(Ap)[row] may be."""
    return jnp.where(side > 0, problem.lower[row], -problem.upper[row])


def _can_leave(problem: Problem, basis: Basis) -> Array:
    return ~basis.is_free & ~problem.is_equality[basis.owners]
