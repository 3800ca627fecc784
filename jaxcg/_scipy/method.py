"""A `method=` for `scipy.optimize.minimize`: our solver around plain NumPy functions."""

import dataclasses
import inspect
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxcg._checks import check_range
from jaxcg._loop.limits import MOST_ITERATIONS
from jaxcg._loop.status import Status
from jaxcg._methods import factories
from jaxcg._methods.directions.bfgs import BFGS
from jaxcg._methods.factories import Method
from jaxcg._scipy import inverse
from jaxcg._scipy.differences import Differences, Options
from jaxcg._scipy.host import HostFunctions
from jaxcg._scipy.passes import Passes
from jaxcg._solve import spelling
from jaxcg._solve.bounds import Box, sides_of
from jaxcg._solve.options import set_up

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
    products come from differences of gradients. It takes `bounds`, and the `options` of SciPy's
    CG, BFGS and L-BFGS-B.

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
        if constraints:
            raise ValueError(
                "jaxcg takes `bounds` but no `constraints`. Leave them out and reparametrise, or "
                'use SciPy\'s "SLSQP" or "trust-constr".'
            )
        x0 = np.array(x0, np.float64).ravel()
        if not x0.size:
            raise ValueError("`x0` is empty. Pass an array to start from.")
        method, options = self._understood(options)
        two_arrays = isinstance(bounds, tuple) and all(hasattr(side, "shape") for side in bounds)
        sides = sides_of(bounds, x0, strict=two_arrays) or ([-math.inf], [math.inf])
        lower, upper = (np.broadcast_to(side[0], x0.shape) for side in sides)
        jac = jac if callable(jac) or jac is True else None
        differences = Differences(Options(*map(options.get, Options._fields)), lower, upper)
        own = method and method.preconditioner
        host = HostFunctions(fun, args, jac, hess, hessp, own, lower, upper, differences)

        gtol = options.get("gtol", options.get("tol", None if jac else _DIFFERENCED_GTOL))
        tests = _HostTests.of(options, gtol)
        calls = _limit("maxfun", options.get("maxfun", options.get("maxfev")))
        setup = set_up(
            fun,
            method=method or factories.AUTO,
            bounds=None if bounds is None else Box(lower, upper),
            gtol=gtol if tests.gtol is None else 0,
            grtol=options.get("grtol", 0.0),
            norm=2 if options.get("norm") == 2 else math.inf,
            maxiter=_limit("maxiter", options.get("maxiter")),
            maxfev=None if calls is None else max(calls // host.calls_per_gradient, 1),
            options={name: options[name] for name in _TUNING if name in options},
        )
        factor = (
            inverse.factor_of(options["hess_inv0"], x0.size) if "hess_inv0" in options else None
        )
        x0 = np.clip(x0, lower, upper)
        passes = Passes(setup.current_settings(), setup.limits(x0), host, x0, factor)
        path = [x0] if options.get("return_all") else None
        with host.workers_running():
            ending = _solve(passes, host, tests, callback, path, calls or math.inf)
        result = _summary(passes, host, *ending, bool({"gtol", "tol", "grtol"} & set(options)))
        if path is not None:
            result["allvecs"] = path
        if options.get("disp"):
            print(result.message)
        return result

    def _understood(self, given: dict[str, Any]) -> tuple[Method | None, dict[str, Any]]:
        """The method, and the options that it has a use for. Of the rest it warns."""
        import scipy.optimize

        method = self.method
        if method is None and given.get("hess_inv0") is not None:
            method = factories.bfgs()

        def applies(name: str) -> bool:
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


class _HostTests(NamedTuple):
    """SciPy's ways of stopping that the loop does not have."""

    gtol: float | None  # in a norm other than 2 and inf
    norm: float
    ftol: float
    xrtol: float

    @classmethod
    def of(cls, options: dict[str, Any], gtol: Any) -> "_HostTests":
        norm = check_range("norm", options.get("norm", math.inf), -math.inf, math.inf)
        gtol = check_range("gtol", _DIFFERENCED_GTOL if gtol is None else gtol, 0, math.inf)
        ftol, xrtol = (check_range(k, options.get(k, 0), 0, math.inf) for k in ("ftol", "xrtol"))
        return cls(None if norm in (2, math.inf) else gtol, norm, ftol, xrtol)

    def met(self, host: HostFunctions, last: Any, x: Any, fun: float, g: Any) -> str | None:
        """The message of the first that holds at this iterate."""
        if self.gtol is not None and math.isfinite(fun):
            held = ((x <= host.lower) & (g > 0)) | ((x >= host.upper) & (g < 0))
            if np.linalg.norm(np.where(held, 0, g), self.norm) <= self.gtol:
                return "Converged: the gradient meets `gtol` in the `norm` given."
        if last is None:
            return None
        unchecked = "Whether x is a minimum was not checked."
        if self.ftol and abs(last[1] - fun) <= self.ftol * max(abs(last[1]), abs(fun), 1):
            return f"The last step changed f by no more than `ftol` allows. {unchecked}"
        norm = np.linalg.norm
        if self.xrtol and norm(x - last[0]) <= self.xrtol * (self.xrtol + norm(x)):
            return f"The last step moved x by no more than `xrtol` allows. {unchecked}"
        return None


def _solve(
    passes: Passes,
    host: HostFunctions,
    tests: _HostTests,
    callback: Any,
    path: list[Any] | None,
    most_calls: float,
) -> tuple[Status, str | None]:
    """How the solve ended, with a message if the host ended it."""
    last = None
    while passes.status == Status.RUNNING:
        nit = passes.nit
        x, fun, gradient = passes.make_pass()
        stepped = passes.nit > nit
        if not stepped and last is not None:
            continue
        if stepped and path is not None:
            path.append(x.copy())
        stopped = stepped and callback is not None and _stops(callback, x, fun)
        if passes.status == Status.CONVERGED:
            break
        if stopped:
            return Status.STOPPED, None
        if message := tests.met(host, last, x, fun, gradient):
            return Status.CONVERGED, message
        if passes.status == Status.RUNNING and host.nfev >= most_calls:
            return Status.MAX_EVALUATIONS, None
        last = x, fun
    return passes.status, None


def _summary(
    passes: Passes, host: HostFunctions, status: Status, message: str | None, has_tolerance: bool
) -> Any:
    import scipy.optimize

    result, curvature = passes.end(status)
    if result.at_minimum and not has_tolerance:  # that for differences is only our guess
        status = Status.CONVERGED
        result = dataclasses.replace(result, status=np.int32(status))  # type: ignore[arg-type]
    summary = scipy.optimize.OptimizeResult(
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
    with np.errstate(all="ignore"):
        matrix = inverse.hess_inv(*curvature)
    if matrix is not None:
        summary["hess_inv"] = matrix
    return summary


def _stops(callback: Callable[..., Any], x: np.ndarray, fun: float) -> bool:
    """Call either form of SciPy's callback."""
    import scipy.optimize

    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # a builtin
        wants_result = False
    try:
        if wants_result:
            callback(intermediate_result=scipy.optimize.OptimizeResult(x=x.copy(), fun=fun))
        else:
            callback(x.copy())
    except StopIteration:
        return True
    return False
