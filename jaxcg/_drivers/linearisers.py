"""What answers the plain driver of `least_squares`: small programs of the residuals."""

from __future__ import annotations

import weakref
from typing import Any, NamedTuple

import jax
import scipy
from jax import Array

from jaxcg._objective.objective import TracedObjective
from jaxcg._objective.program import Operands, Program
from jaxcg._squares import residuals
from jaxcg._squares.context import Context
from jaxcg._squares.jacobians import Jacobian
from jaxcg._squares.residuals import Function, Shown
from jaxcg._squares.sparse import evaluation
from jaxcg._squares.sparse.pattern import Pattern
from jaxcg._squares.state import State

# Each new pattern compiles the pass again, so one that keeps changing is given up.
_MOST_DETECTIONS = 4

# For each program, the pattern that it last had. Each pass checks it.
_patterns: weakref.WeakKeyDictionary[Any, Pattern] = weakref.WeakKeyDictionary()


class NoPattern(Exception):
    """J is too large to hold, and not sparse in any steady way."""


class Linearisation(NamedTuple):
    residuals: Array
    jacobian: Jacobian
    shown: Shown
    is_complete: Array | None  # whether the pattern has every entry of J, if there is one


def _linearise(
    program: Program,
    operands: Operands,
    context: Context,
    pattern: Pattern | None,
    x: Array,
    sizes: Array,
) -> Linearisation:
    function, at = (
        Function(TracedObjective(program, operands), context),
        context.off_bounds(x, sizes),
    )
    jacobian, is_complete = (
        (function.matrix(at), None)
        if residuals.holds_matrix(program)
        else evaluation.sparse(function, pattern, at)
    )
    return Linearisation(
        residuals=function(x), jacobian=jacobian, shown=function.shown(x), is_complete=is_complete
    )


def _residuals(program: Program, operands: Operands, context: Context, x: Array) -> Array:
    return Function(TracedObjective(program, operands), context)(x)


class Lineariser:
    """It holds J whole or, if that is too large, by a pattern which it finds and keeps complete."""

    def __init__(
        self,
        program: Program,
        operands: Operands,
        context: Context,
        entries: scipy.sparse.csr_array | None,
    ) -> None:
        """`entries` are those that the user expects."""
        self.program, self.context, self._operands = program, context, operands
        self._linearise, self._residuals = program.jit(_linearise), program.jit(_residuals)
        self.entries, self._detections = entries, 0
        self._pattern: Pattern | None = None

    def prepare(self, state: State) -> None:
        """Before the first pass."""
        if residuals.holds_matrix(self.program) or residuals.has_sparse_jac(self.program):
            return
        if self.entries is not None:
            self._pattern = jax.device_put(Pattern.of(self.entries))
        elif self._linearise in _patterns:
            self._pattern = _patterns[self._linearise]
        else:
            self._detect(state)

    def invocations(self, state: State) -> list[tuple[Any, ...]]:
        """The programs for a linearisation and for the residuals alone, with their arguments."""
        fixed = self._operands, self.context
        linearise = self._linearise, *fixed, self._pattern, state.x, state.past.sizes
        return [linearise, (self._residuals, *fixed, state.x)]

    def at(self, state: State) -> Linearisation:
        while True:
            linearise, *arguments = self.invocations(state)[0]
            found = linearise(*arguments)
            if found.is_complete is None or found.is_complete:
                return found
            self._detect(state)

    def residuals(self, x: Array) -> Array:
        return self._residuals(self._operands, self.context, x)

    def find_pattern(self, x: Array | None = None) -> scipy.sparse.csr_array | None:
        """Close to x, or to the start. None if J is not sparse."""
        x = self.context.start if x is None else x
        return evaluation.find_pattern(self.program, self._operands, self.context, x)

    def _detect(self, state: State) -> None:
        """Add the entries that J has here to those known from this solve."""
        self._detections += 1
        found = self.find_pattern(state.x)
        if found is None:
            raise NoPattern
        known, self.entries = self.entries, found if self.entries is None else found + self.entries
        if self._detections > _MOST_DETECTIONS or (
            known is not None and known.nnz == self.entries.nnz
        ):
            raise NoPattern
        self._pattern = _patterns[self._linearise] = jax.device_put(Pattern.of(self.entries))
