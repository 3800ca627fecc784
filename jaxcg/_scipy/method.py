"""A `method=` for `scipy.optimize.minimize`: our solver around plain NumPy functions."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._checks import check_range
from jaxcg._constraints.kinds import Range, ranges_of
from jaxcg._drivers.plain import Solve
from jaxcg._loop.limits import MOST_ITERATIONS
from jaxcg._loop.result import Result
from jaxcg._loop.status import Status
from jaxcg._methods import factories
from jaxcg._methods.directions.bfgs import BFGS
from jaxcg._methods.factories import Method
from jaxcg._scipy import constrained, inverse
from jaxcg._scipy.differences import Differences, Options
from jaxcg._scipy.evaluator import HostEvaluator
from jaxcg._scipy.host import HostFunctions
from jaxcg._scipy.watch import HostTests, Watch
from jaxcg._solve import spelling
from jaxcg._solve.bounds import Box, sides_of
from jaxcg._solve.options import Setup, set_up

# What differences can usually resolve.
_DIFFERENCED_GTOL = 1e-5
_TUNING = "maxcor", "c1", "c2", "maxls"
_OPTIONS = (
    *("tol", "gtol", "grtol", "norm", "maxiter", "maxfun", "maxfev", "ftol", "xrtol"),
    *("disp", "iprint", "return_all", "hess_inv0", *_TUNING, *Options._fields),
)


def as_scipy(method: str | Method = "auto") -> Callable[..., Any]:
    """A custom `method` for `scipy.optimize.minimize`, and so for `basinhopping`.

    The objective is called in the caller's thread with float64 NumPy arrays, and is never traced.
    Without `jac` the gradient comes from differences, and without `hess` or `hessp` Newton's
    products come from differences of gradients. It takes `bounds`, `constraints`, and the
    `options` of SciPy's CG, BFGS and L-BFGS-B.

    Example:
        >>> import jaxcg, scipy.optimize as so
        >>> result = so.minimize(so.rosen, [-1.2, 1], jac=so.rosen_der, method=jaxcg.as_scipy())
        >>> print(result.success, result.x.round(4))
        True [1. 1.]
    """
    return _ScipyMethod(factories.look_up(method))


@dataclasses.dataclass(frozen=True)
class _ScipyMethod:
    method: Method | None

    def __call__(
        self,
        fun: Callable[..., Any],
        x0: Any,
        args: tuple[Any, ...] = (),
        jac: Any = None,
        hess: Any = None,
        hessp: Any = None,
        bounds: Any = None,
        constraints: Any = (),
        callback: Callable[..., Any] | None = None,
        **options: Any,
    ) -> Any:
        ranges = ranges_of(constraints)
        x0 = np.array(x0, np.float64).ravel()
        if not x0.size:
            raise ValueError("`x0` is empty. Pass an array to start from.")
        method, options = self._understood(options, bool(ranges))
        two_arrays = isinstance(bounds, tuple) and all(hasattr(side, "shape") for side in bounds)
        sides = sides_of(bounds, x0, strict=two_arrays) or ([-math.inf], [math.inf])
        lower, upper = (np.broadcast_to(side[0], x0.shape) for side in sides)
        jac = jac if callable(jac) or jac is True else None
        differences = Differences(Options(*map(options.get, Options._fields)), lower, upper)
        own = method and method.preconditioner
        host = HostFunctions(fun, args, jac, hess, hessp, own, lower, upper, differences)

        is_exact = jac and all(given.jac for given in ranges)
        gtol = options.get("gtol", options.get("tol", None if is_exact else _DIFFERENCED_GTOL))
        tests = HostTests.of(options, _DIFFERENCED_GTOL if gtol is None else gtol)
        calls = _limit("maxfun", options.get("maxfun", options.get("maxfev")))
        setup = set_up(
            fun,
            method=method or factories.AUTO,
            bounds=None if bounds is None else Box(lower, upper),
            gtol=gtol if tests.gtol is None else 0,
            grtol=options.get("grtol", 0.0),
            norm=2 if options.get("norm") == 2 else math.inf,
            maxiter=_limit("maxiter", options.get("maxiter")),
            ftol=options.get("ftol") if ranges else None,
            maxfev=None if calls is None else max(calls // host.calls_per_gradient, 1),
            options={name: options[name] for name in _TUNING if name in options},
        )
        x0 = np.clip(x0, lower, upper)
        path = [x0] if options.get("return_all") else None
        has_tolerance = bool({"gtol", "tol", "grtol"} & set(options))
        watch = Watch(host, tests, callback, path, calls or math.inf)
        with host.workers_running():
            if ranges:
                result = _constrained(watch, ranges, setup, x0, has_tolerance)
            else:
                result = _unconstrained(watch, options.get("hess_inv0"), setup, x0, has_tolerance)
        if path is not None:
            result["allvecs"] = path
        if options.get("disp"):
            print(result.message)
        return result

    def _understood(
        self, given: dict[str, Any], is_constrained: bool
    ) -> tuple[Method | None, dict[str, Any]]:
        """The method, and the options that it has a use for. Of the rest it warns."""
        import scipy.optimize

        method = self.method
        if method is None and given.get("hess_inv0") is not None:
            method = factories.bfgs()

        def applies(name: str) -> bool:
            if is_constrained and name in ("hess_inv0", "xrtol"):
                return False
            if is_constrained and name == "norm":
                return given[name] in (None, 2, math.inf)
            if name == "hess_inv0":
                return method is None or isinstance(method.direction, BFGS)
            return spelling.applies(name, method) if name in _TUNING else name in _OPTIONS

        if unknown := [name for name in given if not applies(name)]:
            message = f"Unknown solver options: {', '.join(unknown)}"
            warnings.warn(message, scipy.optimize.OptimizeWarning, stacklevel=4)
        return method, {k: v for k, v in given.items() if applies(k) and v is not None}


def _limit(name: str, value: Any) -> int | None:
    """SciPy takes any real number."""
    if value is None:
        return None
    return math.ceil(min(check_range(name, value, 0, math.inf), MOST_ITERATIONS))


def _unconstrained(
    watch: Watch, first_inverse: Any, setup: Setup, x0: np.ndarray, has_tolerance: bool
) -> Any:
    factor = None if first_inverse is None else inverse.factor_of(first_inverse, x0.size)
    evaluator = HostEvaluator(watch.host)
    with jax.enable_x64(True):
        solve = _started(evaluator, setup, x0, factor, pauses=watch.is_needed)
        ending = watch.follow(solve, evaluator)
        # One of SciPy's tests holds at the current point, which need not be the lowest.
        found, state = jax.device_get((solve.result(lowest=ending[1] is None), solve.state()))
    summary = _summary(found, watch.host, *ending, has_tolerance)
    with np.errstate(all="ignore"):
        matrix = inverse.hess_inv(state.memory, state.scales.weights, float(state.cursor.scale))
    if matrix is not None:
        summary["hess_inv"] = matrix
    return summary


def _constrained(
    watch: Watch, ranges: tuple[Range, ...], setup: Setup, x0: np.ndarray, has_tolerance: bool
) -> Any:
    problem = constrained.HostProblem(watch.host, ranges, setup, x0)
    with jax.enable_x64(True):
        found = constrained.minimize(problem, watch.callback, watch.path)
    # To SciPy, meeting `ftol` is a success.
    status = Status.CONVERGED if found.status == Status.SMALL_CHANGE else Status(int(found.status))
    message = found.message if found.status == Status.SMALL_CHANGE else None
    summary = _summary(found, watch.host, status, message, has_tolerance)
    summary.update(maxcv=float(found.violation), multipliers=found.multipliers)
    return summary


def _started(
    evaluator: HostEvaluator, setup: Setup, x0: np.ndarray, factor: Any, pauses: bool
) -> Solve:
    """A solve from x0, whose first inverse Hessian has this factor, if there is one."""
    settings, limits, layout = setup.current_settings(), setup.limits(x0), evaluator.layout
    bounded = limits.bounds is not None
    method = settings.method_for(layout, layout.vector_like(), math.inf, None, bounded)
    solve = Solve(
        evaluator, method, limits, automatic=False, euclidean=settings.euclidean, pauses=pauses
    )
    solve.start(x0, confirms=limits.gtol is None)
    if factor is not None:
        state = solve.state()
        memory = method.direction.adopt(state.memory, factor, jnp.zeros_like(x0))
        state = state._replace(memory=memory, verdict=state.verdict._replace(warm=jnp.array(True)))
        solve.resume(state, restarts=False, confirms=False)
    return solve


def _summary(
    result: Result,
    host: HostFunctions,
    status: Status,
    message: str | None,
    has_tolerance: bool,
) -> Any:
    import scipy.optimize

    if result.at_minimum and not has_tolerance:  # that for differences is only our guess
        status = Status.CONVERGED
    result = dataclasses.replace(result, status=np.int32(status))  # type: ignore[arg-type]
    return scipy.optimize.OptimizeResult(
        x=np.array(result.x),
        fun=float(result.fun),
        # No difference can be taken along a fixed unknown.
        jac=np.where((host.lower < host.upper) | bool(host.jac), result.jac, np.nan),
        nit=int(result.nit),
        nfev=host.nfev,
        njev=host.njev,
        nhev=host.nhev,
        # SciPy has one number for both limits.
        status=int(Status.MAX_ITERATIONS if status == Status.MAX_EVALUATIONS else status),
        success=status == Status.CONVERGED,
        message=message or result.message.replace("`maxfev`", "`maxfun`"),
    )
