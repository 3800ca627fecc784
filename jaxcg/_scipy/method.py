"""A `method=` for `scipy.optimize.minimize`: our solver around plain NumPy functions."""

import dataclasses
import functools
import inspect
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._loop.context import Loop
from jaxcg._loop.limits import Limits
from jaxcg._loop.loop import advance
from jaxcg._loop.outcome import final_result
from jaxcg._loop.result import Result
from jaxcg._loop.state import State
from jaxcg._loop.status import Status
from jaxcg._methods import factories
from jaxcg._methods.factories import Method
from jaxcg._scipy.host import HostFunctions, HostObjective, registered
from jaxcg._solve.options import Settings, set_up

# What central differences can usually resolve.
_DIFFERENCED_GTOL = 1e-5


def as_scipy(method: str | Method = "auto") -> Callable[..., Any]:
    """A custom `method` for `scipy.optimize.minimize`, and so for `basinhopping`.

    The objective is called with float64 NumPy arrays and is never traced. Without `jac` the
    gradient comes from central differences, and without `hess` or `hessp` Newton's products
    come from differences of gradients. `options` may hold `gtol` (SciPy's `tol` sets it too),
    `grtol`, `norm`, `maxiter` and `disp`.

    Example:
        >>> import jaxcg, scipy.optimize as so
        >>> result = so.minimize(so.rosen, [-1.2, 1], jac=so.rosen_der, method=jaxcg.as_scipy())
        >>> print(result.success, result.x.round(4))
        True [1. 1.]
    """
    chosen = factories.look_up(method)

    def minimize(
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
        import scipy.optimize

        if bounds is not None or constraints:
            raise ValueError(
                "jaxcg minimises without `bounds` or `constraints`. Leave them out and "
                'reparametrise, or use SciPy\'s "L-BFGS-B" or "trust-constr".'
            )
        gtol = options.pop("gtol", options.pop("tol", None if jac else _DIFFERENCED_GTOL))
        known = {
            name: options.pop(name) for name in ("grtol", "norm", "maxiter") if name in options
        }
        verbose = options.pop("disp", False)
        if options:
            unknown = f"Unknown solver options: {', '.join(options)}"
            warnings.warn(unknown, scipy.optimize.OptimizeWarning, stacklevel=3)
        setup = set_up(fun, method=method, gtol=gtol, **known)
        x0 = np.array(x0, np.float64).ravel()
        if not x0.size:
            raise ValueError("`x0` is empty. Pass an array to start from.")
        host = HostFunctions(
            fun,
            args,
            jac,
            hess,
            hessp,
            chosen and chosen.preconditioner,
            jnp.result_type(float) == np.float64,
        )

        def summary(result: Result, status: Status) -> Any:
            return scipy.optimize.OptimizeResult(
                x=np.array(result.x),
                fun=float(result.fun),
                jac=np.array(result.jac),
                nit=int(result.nit),
                nfev=host.nfev,
                njev=host.njev,
                nhev=host.nhev,
                status=int(status),
                success=status == Status.CONVERGED,
                message=dataclasses.replace(result, status=jnp.int32(status)).message,
            )

        problem = _Problem(setup.current_settings(), host.preconditioner is not None)
        with registered(host) as token:
            state, nit = None, 0
            for iterations in itertools.chain([0], itertools.repeat(1)):
                with jax.enable_x64(True):
                    limits = setup.limits(x0)
                    state = _blank(problem, token, limits, x0) if state is None else state
                    state, result = _advance(problem, token, limits, state, iterations)
                    result, current = jax.device_get((result, (state.x[0], state.fun)))
                host.raise_pending()
                status = Status(int(result.status))
                if callback is not None and result.nit > nit and _stops(callback, *current):
                    status = status if status == Status.CONVERGED else Status.STOPPED
                nit = int(result.nit)
                if status != Status.RUNNING:
                    break
        outcome = summary(result, status)
        if verbose:
            print(outcome.message)
        return outcome

    return minimize


def _stops(callback: Callable[..., Any], x: np.ndarray, fun: np.ndarray) -> bool:
    """Call either form of SciPy's callback."""
    import scipy.optimize

    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # a builtin
        wants_result = False
    try:
        if wants_result:
            callback(intermediate_result=scipy.optimize.OptimizeResult(x=x.copy(), fun=float(fun)))
        else:
            callback(x.copy())
    except StopIteration:
        return True
    return False


@dataclasses.dataclass(frozen=True)
class _Problem:
    """All that the compiled program depends on, so new functions need no new compilation."""

    settings: Settings
    preconditioned: bool

    def loop(self, token: Array, limits: Limits, x: Array) -> Loop:
        return self.settings.loop(HostObjective(token, x, self.preconditioned), limits, (x,))


@functools.partial(jax.jit, static_argnums=0)
def _blank(problem: _Problem, token: Array, limits: Limits, x0: Array) -> State:
    return problem.settings.blank(problem.loop(token, limits, x0), (x0,))


@functools.partial(jax.jit, static_argnums=0)
def _advance(
    problem: _Problem, token: Array, limits: Limits, state: State, iterations: Array
) -> tuple[State, Result]:
    loop = problem.loop(token, limits, state.x[0])
    state = advance(loop, state, jnp.int32(iterations))
    return state, final_result(state, loop)
