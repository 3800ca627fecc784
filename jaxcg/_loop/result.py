"""What a solve returns."""

import collections
import dataclasses
import operator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcg._arrays import vectors
from jaxcg._loop.state import History
from jaxcg._loop.status import Facts, Status, message


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Result:
    """The outcome of a solve: a pytree, with a leading axis for a batch.

    Attributes:
        x: The solution, or the best point found, shaped and typed like `x0`.
        fun: The value at `x`.
        jac: The gradient at `x`, as `jax.grad` gives it.
        aux: The objective's second output at `x`, with `has_aux`.
        nit: Iterations.
        nfev: Evaluations of the objective.
        njev: Those that also made a gradient.
        nhev: Hessian-vector products; a dense Hessian counts as n.
        status: An integer to compare with `Status`.
        history: A `History` if one was asked for.
        at_minimum: Whether the solve succeeded, or confirmed a minimum at which rounding keeps
            the tolerance given out of reach. Only then has the result a derivative.
        active: With `bounds`, integers shaped like `x`: -1 on the lower bound, +1 on the upper,
            and else 0.
        noise: At a confirmed minimum, the noise in f if it is far above rounding; else 0.
        residuals: From `least_squares`, those at `x`.
        is_root: From `least_squares`, whether they are all zero, as nearly as rounding allows.
        violation: With `constraints`, the most by which any is violated, in its own units.
        multipliers: A list with one for each constraint, shaped like its output: the derivative of
            `fun` in that limit.
    """

    x: Any
    fun: Array
    jac: Any
    aux: Any
    nit: Array
    nfev: Array
    njev: Array
    nhev: Array
    status: Array
    history: History | None
    at_minimum: Any = None
    active: Any = None
    noise: Any = None
    residuals: Any = None
    is_root: Any = None
    violation: Any = None
    multipliers: Any = None
    _most_violated: Any = None  # the index of a constraint, for the message
    # The name of one that the user chose for the objective's products, for the message.
    _reduced_precision: str | None = dataclasses.field(default=None, metadata={"static": True})

    @property
    def success(self) -> Array:
        """Whether `x` meets the tolerance given or, with none, is a confirmed minimum."""
        return self.status == int(Status.CONVERGED)

    @property
    def message(self) -> str:
        """What happened and what to try; for a batch, a line for each status in it."""
        if not self._is_concrete():
            return "The status is not known until the solve has run."
        status = np.asarray(self.status)
        leaves, finite_x = jax.tree.leaves(self.x), np.ones(status.shape, bool)
        for leaf in map(np.asarray, leaves):
            finite_x &= np.isfinite(leaf).all(axis=tuple(range(status.ndim, leaf.ndim)))
        noise = np.asarray(0 if self.noise is None else self.noise, float)
        facts = np.broadcast_arrays(
            status,
            np.asarray(self.at_minimum, bool),
            finite_x,
            np.isfinite(np.asarray(self.fun, float)),
            np.where(noise > 0, noise.max(), 0),  # one line for all that are noisy
            vectors.coarsest_eps([self.fun, *leaves]) < 1e-10,
            self._lacks_root(),
            self.is_root is not None,
            self.violation is not None,
            np.where(status == Status.INFEASIBLE, self._most_violated, 0),
        )
        kinds = sorted(zip(*(np.ravel(fact).tolist() for fact in facts), strict=True))
        counts = collections.Counter(
            message(Facts(*kind), self._reduced_precision) for kind in kinds
        )
        if not status.ndim:
            return next(iter(counts))
        return "\n".join(f"{count} of {status.size}: {text}" for text, count in counts.items())

    def __repr__(self) -> str:
        if not self._is_concrete():
            fields = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
            return f"Result({fields})"
        if np.ndim(self.status):
            values = np.asarray(self.fun)
            converged = values[np.asarray(self.success)]
            best = f"{converged.min():.8g}" if converged.size else "none converged"
            counts = "".join(f"\n  {s.name}: {n}" for s, n in self._tally().items())
            return f"Result: a batch of {values.size}{counts}\n  best fun: {best}"
        sides = None if self.active is None else _joined(self.active).real
        products = f", nhev {self.nhev}" if self.nhev else ""
        lines = [
            f"Result: {Status(int(self.status)).name}",
            f"  fun: {float(self.fun):.8g}",
            f"  max|{'' if sides is None else 'projected '}jac|: {largest_gradient(self):.3g}"
            if self.violation is None
            else f"  violation: {float(self.violation):.3g}",
            f"  x: {_summarise(self.x)}",
            *(
                []
                if sides is None
                else [f"  on a bound: {np.count_nonzero(sides)} of {sides.size}"]
            ),
            f"  nit {self.nit}, nfev {self.nfev}, njev {self.njev}{products}",
        ]
        plain = self.success and not (self.noise or self._lacks_root() or self._reduced_precision)
        return "\n".join(lines if plain else [*lines, f"  {self.message}"])

    def _lacks_root(self) -> Any:
        """Only a system with no more equations than unknowns is expected to have one."""
        if self.is_root is None:
            return False
        sizes = (vectors.size(tuple(jax.tree.leaves(tree))) for tree in (self.residuals, self.x))
        return operator.le(*sizes) & ~np.asarray(self.is_root)

    def _is_concrete(self) -> bool:
        arrays = jax.Array, np.ndarray, np.generic
        fields = self.status, self.fun
        return all(isinstance(a, arrays) and not isinstance(a, jax.core.Tracer) for a in fields)

    def _tally(self) -> dict[Status, int]:
        counts = collections.Counter(np.ravel(self.status).tolist())
        return {Status(status): count for status, count in sorted(counts.items())}


def _joined(tree: Any) -> np.ndarray:
    return np.concatenate([np.asarray(leaf, complex).ravel() for leaf in jax.tree.leaves(tree)])


def largest_gradient(result: Result) -> float:
    """Of one solve's gradient, less the entries that press on a bound."""
    gradient = _joined(result.jac)
    if result.active is not None:
        gradient[_joined(result.active).real * np.sign(gradient.real) < 0] = 0
    return float(np.abs(gradient).max())


def _summarise(x: Any) -> str:
    leaves = jax.tree.leaves(x)
    if len(leaves) == 1 and leaves[0] is x:
        text = np.array2string(np.asarray(x), precision=6, threshold=8, edgeitems=3)
        return " ".join(text.split())
    return f"{type(x).__name__} of {len(leaves)} arrays, {sum(a.size for a in leaves):,} numbers"


def with_precision_named(result: Result, reduced_precision: str | None) -> Result:
    return dataclasses.replace(result, _reduced_precision=reduced_precision)


def trimmed(result: Result) -> Result:
    """Cut the unused entries from the history, which are marked, where it is known."""
    if result.history is None or isinstance(result.history.nfev, jax.core.Tracer):
        return result
    rows = int(np.count_nonzero(np.asarray(result.history.nfev) >= 0))
    # On the host, since a slice of each new length would be compiled.
    history = jax.tree.map(lambda leaf: np.asarray(leaf)[:rows].copy(), result.history)
    return dataclasses.replace(result, history=history)
