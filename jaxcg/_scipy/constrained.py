"""Constraints for `as_scipy`: NumPy's functions, as what answers the plain driver."""

import math
from typing import Any, cast

import jax
import numpy as np
import scipy

from jaxcg._arrays.vectors import Vector
from jaxcg._constraints import lagrangian, survey
from jaxcg._constraints.context import Context
from jaxcg._constraints.kinds import Range
from jaxcg._constraints.lagrangian import Seen, Terms
from jaxcg._constraints.sqp.oracle import Oracle
from jaxcg._constraints.survey import Slopes, Values
from jaxcg._constraints.tracing import Rows
from jaxcg._drivers.plain import Solve
from jaxcg._loop.limits import MOST_ITERATIONS, Limits
from jaxcg._loop.result import Result
from jaxcg._scipy.evaluator import HostEvaluator
from jaxcg._scipy.host import HostFunctions
from jaxcg._scipy.watch import stops
from jaxcg._solve.constrained import plain
from jaxcg._solve.constrained.common import begins_with_sqp
from jaxcg._solve.observers import Watcher
from jaxcg._solve.options import Setup

_lagrangian = jax.jit(lagrangian.value)
_probes, _nearby = jax.jit(survey.probes), jax.jit(survey.nearby)


class HostProblem:
    """A `Problem`. It is made in the caller's precision, and used in float64."""

    def __init__(
        self, host: HostFunctions, ranges: tuple[Range, ...], setup: Setup, x0: np.ndarray
    ) -> None:
        self._host, self._ranges = host, ranges
        self._evaluator = HostEvaluator(host)
        self.as_the_caller = self._evaluator.as_the_caller
        firsts = [self._output(index, x0) for index in range(len(ranges))]
        self.outputs = [jax.ShapeDtypeStruct(first.shape, np.float64) for first in firsts]
        self._lower, self._upper = (
            np.concatenate(
                [_limit(k, getattr(c, side), missing, firsts[k]) for k, c in enumerate(ranges)]
            )
            for side, missing in (("lower", -math.inf), ("upper", math.inf))
        )
        self.no_multipliers = np.zeros(len(self._lower))
        self._settings = setup.current_settings().inner()
        with jax.enable_x64(True):
            limits = setup.limits(x0)
        self.context = Context(
            x0=x0,
            limits=limits,
            layout=self._evaluator.layout,
            eps=float(np.finfo(float).eps),
            euclidean=self._settings.euclidean,
        )
        count = len(self._lower)
        uses_sqp = begins_with_sqp(self.context, self._settings, count, host.preconditioner)
        oracle = Oracle(values=self._values, jacobian=self._dense_jacobian, lagrangian=None)
        self.oracle = oracle if uses_sqp else None

    def _values(self, x: Any) -> Values:
        x = np.asarray(x)
        with self.as_the_caller():
            both: Any = self._host.evaluate(x)
            return Values(x=x, fun=both[0], aux=None, gradient=(both[1:],), rows=self._rows(x))

    def _dense_jacobian(self, x: Any) -> Any:
        x = np.asarray(x)
        with self.as_the_caller():
            jacobian = self._jacobian(x, self._rows(x))
        return jacobian.toarray() if scipy.sparse.issparse(jacobian) else jacobian

    def slopes(self, x: Any, multipliers: Any) -> Slopes:
        x = np.asarray(x)
        probes, (nearby,) = jax.device_get((_probes(self.context, x), _nearby(self.context, x)))
        with self.as_the_caller():
            here, beside = (cast(Any, self._host.evaluate(point)) for point in (x, nearby))
            rows = self._rows(x)
            jacobian = self._jacobian(x, rows)
        return Slopes(
            gradient=(here[1:],),
            nearby_gradient=(beside[1:],),
            lagrangian_gradient=(here[1:] + np.asarray(multipliers) @ jacobian,),
            images=(jacobian @ probes.T).T,
            rows=rows,
            fun=here[0],
            aux=None,
        )

    def solver(self, terms: Terms, limits: Limits, x: Any) -> Solve:
        layout, bounded = self._evaluator.layout, limits.bounds is not None
        method = self._settings.method_for(layout, layout.vector_like(), math.inf, None, bounded)
        with self.as_the_caller():
            evaluator = _Evaluator(_Lagrangian(self, terms, **vars(self._host)))
        euclidean = self._settings.euclidean
        return Solve(evaluator, method, limits, automatic=False, euclidean=euclidean, pauses=True)

    def evaluate(self, x: np.ndarray, terms: Terms) -> tuple[np.ndarray, Seen]:
        """L with its gradient after it, and its aux."""
        with self.as_the_caller():
            both, rows = self._host.evaluate(x), self._rows(x)
            jacobian = self._jacobian(x, rows)
        with jax.enable_x64(True):
            value, seen = jax.device_get(_lagrangian(both[0], None, rows, terms))
        weight, multipliers, penalties = map(np.asarray, (terms.weight, *terms[:2]))
        forces = np.where(seen.estimates == 0, 0, weight * multipliers + penalties * seen.distances)
        return np.append(value, weight * both[1:] + forces @ jacobian), seen

    def _output(self, index: int, x: np.ndarray) -> np.ndarray:
        output = np.asarray(self._ranges[index](x.copy(), self._host.args))
        if output.dtype.kind not in "fiu":
            raise TypeError(
                f"`constraints[{index}]` gave {output.dtype}; return the real quantity that is to "
                "be limited, and not a comparison."
            )
        return output.astype(float)

    def _rows(self, x: np.ndarray) -> Rows:
        values = np.concatenate([self._output(k, x).ravel() for k in range(len(self._ranges))])
        return Rows(values=values, lower=self._lower, upper=self._upper)  # type: ignore[arg-type]

    def _jacobian(self, x: np.ndarray, rows: Rows) -> Any:
        ends, parts = np.cumsum([output.size for output in self.outputs]), []
        for index, values in enumerate(np.split(rows.values, ends[:-1])):
            given, shape = self._ranges[index], (len(values), x.size)
            if given.jac is None:
                parts.append(self._differences(index, x, values))
                continue
            part = given.jac(x.copy(), *given.arguments(self._host.args))
            part = part if scipy.sparse.issparse(part) else np.asarray(part, float)
            if np.prod(part.shape) != np.prod(shape):
                raise ValueError(
                    f"The `jac` of `constraints[{index}]` has shape {part.shape}; return {shape}."
                )
            parts.append(part.reshape(shape))
        if any(map(scipy.sparse.issparse, parts)):
            return scipy.sparse.vstack(list(map(scipy.sparse.csr_array, parts)), format="csr")
        return np.vstack(parts)

    def _differences(self, index: int, x: np.ndarray, values: Any) -> np.ndarray:
        def at(points: Any) -> np.ndarray:
            return np.array([self._output(index, point).ravel() for point in points])

        return self._host.differences.jacobian(at, x, values)


def minimize(problem: HostProblem, callback: Any, path: list[Any] | None) -> Result:
    def watch(result: Result) -> bool:
        if path is not None:
            path.append(result.x.copy())
        with problem.as_the_caller():
            return callback is not None and stops(callback, result.x, float(result.fun))

    is_watched = callback is not None or path is not None
    watcher = Watcher(
        records=False, iterates=False, callback=watch if is_watched else None, bar=None
    )
    solve = plain.Solve(problem)
    watcher.follow(solve, MOST_ITERATIONS, from_start=True)
    return jax.device_get(solve.result())


class _Lagrangian(HostFunctions):
    """L for some terms. Its second derivatives are by differences, and it counts nothing."""

    def __init__(self, problem: HostProblem, terms: Terms, **fields: Any) -> None:
        fields.update(jac=True, hess=None, hessp=None)
        super().__init__(**fields)
        self._problem, self._terms = problem, terms
        self.seen: Seen | None = None

    def evaluate(self, x: np.ndarray) -> np.ndarray:
        both, self.seen = self._problem.evaluate(x, self._terms)
        return both

    def value(self, x: np.ndarray) -> np.ndarray:
        return self._problem.evaluate(x, self._terms)[0][0]


class _Evaluator(HostEvaluator):
    def evaluate(self, x: Vector) -> tuple[np.ndarray, Any]:
        assert isinstance(self._host, _Lagrangian)
        return super().evaluate(x)[0], self._host.seen


def _limit(index: int, limit: Any, missing: float, output: np.ndarray) -> np.ndarray:
    try:
        return np.broadcast_to(
            np.float64(missing if limit is None else limit), output.shape
        ).ravel()
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The limit of `constraints[{index}]` does not fit its output. Pass a real number, or "
            f"an array that broadcasts to {output.shape}."
        ) from error
