"""Run the solvers on one problem, in both precisions and in two systems of units."""

import time
import warnings
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree

import jaxcg
from benchmarks.cutest import suite
from benchmarks.fits import held_out, tuning
from benchmarks.timing import best_time, compile_timed

FITS = {make.__name__: make for make in (*tuning.FITS, *held_out.FITS)}


class System(NamedTuple):
    """`residuals(x, *data)`, in the units that it was given in."""

    residuals: Callable[..., Any]
    x0: np.ndarray
    data: tuple[Any, ...] = ()
    bounds: Any = None


def names(largest):
    fits = [
        name
        for name, make in FITS.items()
        if hasattr(make(np.random.default_rng(0)).fun, "residuals")
    ]
    systems = suite.equations()
    return fits + sorted(name for name in systems if systems[name].y0.size <= largest)


def load(name, rng):
    if name in FITS:
        fit = FITS[name](rng).cast(float)
        return System(fit.fun.residuals, fit.x0, fit.data)
    problem = suite.equations()[name]
    bounds = problem.bounds and tuple(np.asarray(side, float) for side in problem.bounds)
    x0 = np.clip(np.asarray(problem.y0, float), *(bounds or (None, None)))
    return System(lambda x: ravel_pytree(problem.constraint(x)[0])[0], x0, (), bounds)


def optimistix_lm(residuals, x0, args, bounds):
    """It has no default tolerance, and takes no bounds."""
    import optimistix

    tolerance = 1e-8 if x0.dtype == np.float64 else 1e-5
    solver = optimistix.LevenbergMarquardt(tolerance, tolerance)
    end = optimistix.least_squares(lambda x, a: residuals(x, *a), solver, x0, args, throw=False)
    return end.value, end.result == optimistix.RESULTS.successful, end.stats["num_steps"]


def ours(residuals, x0, args, bounds):
    end = jaxcg.least_squares(residuals, x0, args, bounds=bounds and jaxcg.Box(*bounds))
    return end.x, end.success, end.njev


def on_the_sum(residuals, x0, args, bounds):
    def fun(*inputs):
        return jnp.sum(residuals(*inputs) ** 2) / 2

    end = jaxcg.minimize(fun, x0, args, bounds=bounds and jaxcg.Box(*bounds))
    return end.x, end.success, end.njev


JITTED = {"jaxcg": ours, "optimistix": optimistix_lm, "minimize": on_the_sum}


class Host:
    """SciPy's `least_squares`, on residuals that JAX computes in some precision."""

    def __init__(self, residuals):
        self.residuals, self.jacobian = jax.jit(residuals), jax.jit(jax.jacfwd(residuals))

    def __call__(self, x0, args, bounds, **options):
        def on_host(function):
            return lambda x: np.asarray(function(x.astype(x0.dtype), *args), float)

        lower, upper = np.float64(bounds or (-np.inf, np.inf))
        # It refuses equal bounds.
        bounds = lower, np.maximum(upper, np.nextafter(lower, np.inf))
        functions = on_host(self.residuals), np.float64(x0), on_host(self.jacobian)
        try:
            end = scipy.optimize.least_squares(*functions, bounds, **options)
        except (ValueError, np.linalg.LinAlgError):
            return x0, False, 0
        return end.x.astype(x0.dtype), end.success, end.njev


def judged(host, x, args, bounds, eps):
    """In float64: the value, what rounding x does to it, and the value after a polish."""

    def value(x):
        found = float(np.sum(np.asarray(host.residuals(x, *args)) ** 2)) / 2
        return found if np.isfinite(found) else np.inf

    x, rng = np.float64(x), np.random.default_rng(0)
    if bounds and (np.any(x < bounds[0]) or np.any(x > bounds[1])):
        return np.inf, 0.0, np.inf
    moves, sides = rng.choice([-1, 1], (9, len(x))), bounds or (None, None)
    blurred = [abs(value(np.clip(x * (1 + 8 * eps * m), *sides)) - value(x)) for m in moves]
    tight = {"xtol": 1e-14, "ftol": 1e-10, "gtol": None, "x_scale": "jac", "max_nfev": 200}
    polished = host(np.clip(x * (1 + 1e-6 * moves[0]), *sides), args, bounds, **tight)[0]
    return value(x), float(np.nan_to_num(np.median(blurred), posinf=0)), value(polished)


def measure(name, seed, solvers):
    warnings.simplefilter("ignore")
    jax.clear_caches()
    jax.config.update("jax_enable_x64", True)
    rng, records = np.random.default_rng([seed, zlib.crc32(name.encode())]), []
    system = load(name, rng)

    def residuals(x, units, *data):
        return system.residuals(x / units, *data).astype(x.dtype)

    host = Host(residuals)
    scalings = {
        "as given": np.ones_like(system.x0),
        "rescaled": 10 ** rng.uniform(-6, 6, system.x0.size),
    }
    for dtype in (np.float32, np.float64):
        runs = {"scipy": (host, None)}
        for scaling, units in scalings.items():
            bounds = system.bounds and tuple(side * units for side in system.bounds)
            inputs = jax.tree.map(dtype, (system.x0 * units, (units, *system.data), bounds))
            start, args, bounds = jax.tree.map(np.float64, inputs)
            for solver in solvers:
                with jax.enable_x64(dtype == np.float64):
                    if solver not in runs:
                        solve = jax.tree_util.Partial(JITTED[solver], residuals)
                        runs[solver] = compile_timed(solve, *inputs)
                    began = time.perf_counter()
                    x, success, count = jax.device_get(runs[solver][0](*inputs))
                    seconds = time.perf_counter() - began
                    if solver in JITTED and seconds < 0.05:
                        seconds = best_time(
                            runs[solver][0], *jax.device_put(inputs), budget=0.01, least=2
                        )[1]
                found = judged(host, x, args, bounds, np.finfo(dtype).eps)
                record = dict(zip(("value", "rounding", "polished"), found, strict=True))
                record |= {"problem": name, "dtype": dtype.__name__, "units": scaling, "seed": seed}
                record |= {"solver": solver, "success": bool(success), "jacobians": int(count)}
                record |= {"seconds": seconds, "compiling": runs[solver][1]}
                record["start"] = float(np.sum(np.asarray(host.residuals(start, *args)) ** 2)) / 2
                records.append(record)
    return records
