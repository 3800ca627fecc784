"""What a multistart returns, and the distinct minima in it."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._arrays import vectors
from jaxcg._checks import check_range
from jaxcg._loop.result import Result
from jaxcg._loop.status import Status


class Minimum(NamedTuple):
    """One distinct minimum.

    Attributes:
        x: The lowest point among the runs that reached it.
        fun: The value there.
        starts: The indices of those runs.
        count: How many there are.
    """

    x: Any
    fun: float
    starts: np.ndarray
    count: int  # type: ignore[assignment]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Batch:
    """The outcome of `multistart`: a pytree.

    Attributes:
        best: The `Result` of the lowest run that reached a minimum. If none did, it is the
            lowest of the rest, and `best.success` is False.
        runs: A `Result` with a leading axis, in the order of the starts.
        at_minimum: The same as `runs.at_minimum`.
    """

    best: Result
    runs: Result
    at_minimum: Array

    def minima(self, *, xtol: float | None = None, ftol: float | None = None) -> list[Minimum]:
        """The distinct minima, lowest first.

        Two runs reached the same one if their values differ by at most `ftol`·max(1, |f|)
        and their points by at most `xtol`·max(1, |x|) in every coordinate.

        Args:
            xtol: By default 1e-3 in float64 and 1e-2 otherwise. Pass `jnp.inf` to go by value
                alone, for a problem whose symmetries copy each minimum.
            ftol: By default 1e-7 in float64 and 1e-4 otherwise.
        """
        points = jax.tree.map(np.asarray, self.runs.x)
        leaves, values = jax.tree.leaves(points), np.asarray(self.runs.fun, float)
        default_xtol, default_ftol = _tolerances(leaves)
        xtol = check_range("xtol", default_xtol if xtol is None else xtol, 0, np.inf)
        ftol = check_range("ftol", default_ftol if ftol is None else ftol, 0, np.inf)

        order = np.flatnonzero(self.at_minimum)
        order = order[np.argsort(values[order], kind="stable")]
        ranked = values[order]
        rows = [leaf.reshape(len(values), leaf[0].size)[order] for leaf in leaves]
        flat = np.hstack([row.astype(complex if np.iscomplexobj(row) else float) for row in rows])
        free, minima = np.ones(len(order), bool), []
        for leader in range(len(order)):
            if not free[leader]:
                continue
            highest = ranked[leader] + ftol * max(1, abs(ranked[leader]))
            rivals = leader + np.flatnonzero(
                free[leader : np.searchsorted(ranked, highest, "right")]
            )
            near = np.abs(flat[rivals] - flat[leader]) <= xtol * np.maximum(1, np.abs(flat[leader]))
            members = rivals[near.all(axis=1)]
            free[members] = False
            x = take(points, order[leader])
            minima.append(Minimum(x, float(ranked[leader]), np.sort(order[members]), len(members)))
        return minima

    def __repr__(self) -> str:
        return f"Batch\nruns = {self.runs!r}\nbest = {self.best!r}"


def _tolerances(leaves: list[Any]) -> tuple[float, float]:
    return (1e-3, 1e-7) if vectors.coarsest_eps(leaves) < 1e-10 else (1e-2, 1e-4)


def take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def best_index(runs: Result) -> Array:
    """The lowest run of the first kind there is: at a minimum, bounded, finite, any.

    Under constraints, runs that reached no minimum go by their violation first.
    """
    finite = (runs.status != int(Status.NOT_FINITE)) & (runs.status != int(Status.INVALID_BOUNDS))
    eligible = jnp.ones_like(finite)
    for kind in (finite, finite & (runs.status != int(Status.UNBOUNDED)), runs.at_minimum):
        eligible = jnp.where(jnp.any(kind), kind, eligible)
    if runs.violation is not None:  # f says little of a run that is not feasible
        least = jnp.min(jnp.where(eligible, runs.violation, jnp.inf))
        eligible &= runs.at_minimum | ~(runs.violation > least)
    values = jnp.where(eligible & finite, runs.fun, jnp.inf)
    # Among runs that differ only by rounding, a converged one is the better answer.
    lowest = jnp.min(values)
    rounding = 100 * vectors.coarsest_eps(jax.tree.leaves(runs.x)) * jnp.maximum(jnp.abs(lowest), 1)
    tied = runs.success & (values <= lowest + rounding)
    return jnp.argmin(jnp.where(tied | ~jnp.any(tied), values, jnp.inf))
