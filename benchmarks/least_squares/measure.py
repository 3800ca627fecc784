"""Run the solvers on one problem, in both precisions and in two systems of units."""

import contextlib
import functools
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
from scipy.sparse.linalg import LinearOperator

import jaxcg
from benchmarks.cutest import suite
from benchmarks.fits import held_out, tuning
from benchmarks.timing import best_time, compile_timed

# Above so many unknowns a dense factorisation takes seconds. SciPy then gets products with the
# Jacobian, each solve gets so many seconds, and only these solvers run.
MOST_DENSE, SECONDS, FOR_LARGE = 200, 10, ("jaxcg", "scipy")
# Python loops that unroll to more than 3,000 operations, which take minutes to compile.
SLOW_TO_COMPILE = {
    "BRATU2DT",
    "EXTROSNBNE",
    "GENROSEBNE",
    "GENROSENE",
    "POROUS2",
    "SPIN",
    "VANDANIUMS",
}
FITS = {make.__name__: make for make in (*tuning.FITS, *held_out.FITS)}


class System(NamedTuple):
    """`residuals(x, *data)`, in the units that it was given in."""

    residuals: Callable[..., Any]
    x0: np.ndarray
    data: tuple[Any, ...] = ()
    bounds: Any = None


def names(smallest, largest):
    fits = {name: make(np.random.default_rng(0)) for name, make in FITS.items()}
    sizes = {name: np.size(fit.x0) for name, fit in fits.items() if hasattr(fit.fun, "residuals")}
    systems = suite.equations()
    quick = set(systems) - SLOW_TO_COMPILE - {name[:-2] for name in suite.SLOW_TO_EVALUATE}
    sizes |= {name: systems[name].y0.size for name in sorted(quick)}
    return [name for name, size in sizes.items() if smallest <= size <= largest]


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


def ours(residuals, x0, args, bounds, callback=None):
    box = bounds and jaxcg.Box(*bounds)
    end = jaxcg.least_squares(residuals, x0, args, bounds=box, callback=callback)
    return end.x, end.success, end.njev


def on_the_sum(residuals, x0, args, bounds):
    def fun(*inputs):
        return jnp.sum(residuals(*inputs) ** 2) / 2

    end = jaxcg.minimize(fun, x0, args, bounds=bounds and jaxcg.Box(*bounds))
    return end.x, end.success, end.njev


JITTED = {"jaxcg": ours, "optimistix": optimistix_lm, "minimize": on_the_sum}


class Clock:
    """A callback that ends a solve when its time is up."""

    def start(self, seconds=SECONDS):
        self.deadline = time.perf_counter() + seconds
        return self

    def __call__(self, _):
        if time.perf_counter() > self.deadline:
            raise StopIteration


class Host:
    """SciPy's `least_squares`, on residuals that JAX computes in some precision."""

    def __init__(self, residuals):
        self.residuals, self.jacobian = jax.jit(residuals), jax.jit(jax.jacfwd(residuals))
        self.times = jax.jit(lambda x, v, *a: jax.jvp(lambda x: residuals(x, *a), (x,), (v,))[1])
        self.transposed = jax.jit(lambda x, w, *a: jax.vjp(lambda x: residuals(x, *a), x)[1](w)[0])

    def __call__(self, x0, args, bounds, seconds=SECONDS, x_scale=None, **options):
        lower, upper = np.float64(bounds or np.outer([-np.inf, np.inf], np.ones(x0.size)))
        free = lower < upper  # it refuses equal bounds, so it is not shown those unknowns

        def whole(part, rest=x0):
            filled = np.array(rest, x0.dtype)
            filled[free] = part.ravel()
            return filled

        def call(function, x, *vectors):
            return np.array(function(whole(x), *vectors, *args), float)

        def matrix(x):
            return call(self.jacobian, x)[:, free]

        def operator(x):
            return LinearOperator(
                (call(self.residuals, x).size, x.size),
                lambda v: call(self.times, x, whole(v, 0 * x0)),
                lambda w: call(self.transposed, x, w.ravel().astype(x0.dtype))[free],
                dtype=float,
            )

        large = x0.size > MOST_DENSE
        try:
            end = scipy.optimize.least_squares(
                functools.partial(call, self.residuals),
                np.float64(x0[free]),
                operator if large else matrix,
                (lower[free], upper[free]),
                x_scale=x_scale[free] if isinstance(x_scale, np.ndarray) else x_scale,
                callback=Clock().start(seconds) if large else None,
                **options,
            )
        except (ValueError, np.linalg.LinAlgError):
            return x0, False, 0
        return whole(end.x), end.success, end.njev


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
    if x.size > MOST_DENSE:
        # It cannot read the norms of an operator's columns, so it is told the units.
        tight |= {"x_scale": args[0], "seconds": SECONDS / 5}
    polished = host(np.clip(x * (1 + 1e-6 * moves[0]), *sides), args, bounds, **tight)[0]
    return value(x), float(np.nan_to_num(np.median(blurred), posinf=0)), value(polished)


def compiled(solver, solve, inputs):
    """None where Optimistix refuses float32 residuals that hold float64 constants."""
    with contextlib.suppress(TypeError if solver == "optimistix" else ()):
        return compile_timed(solve, *inputs)
    return None


def warmed(residuals, clock, inputs):
    """A plain call, which finds a pattern by itself. A first one, cut short, compiles it."""
    solve, began = functools.partial(ours, residuals, callback=clock), time.perf_counter()
    clock.start(0)
    solve(*inputs)
    return solve, time.perf_counter() - began


def measure(name, seed, solvers):
    warnings.simplefilter("ignore")
    jax.clear_caches()
    jax.config.update("jax_enable_x64", True)
    rng, records = np.random.default_rng([seed, zlib.crc32(name.encode())]), []
    system = load(name, rng)

    def residuals(x, units, *data):
        return system.residuals(x / units, *data).astype(x.dtype)

    host, clock, large = Host(residuals), Clock(), system.x0.size > MOST_DENSE
    solvers = [solver for solver in solvers if solver in FOR_LARGE or not large]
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
                    if solver not in runs and large:
                        runs[solver] = warmed(residuals, clock, inputs)
                    elif solver not in runs:
                        solve = jax.tree_util.Partial(JITTED[solver], residuals)
                        runs[solver] = compiled(solver, solve, inputs)
                    if runs[solver] is None:
                        continue
                    clock.start()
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
                record |= {"large": large, "seconds": seconds, "compiling": runs[solver][1]}
                record["start"] = float(np.sum(np.asarray(host.residuals(start, *args)) ** 2)) / 2
                records.append(record)
    return records
