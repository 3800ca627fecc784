"""One CUTEst problem: as given, rescaled and in float32, and by SLSQP."""

import time
import warnings
import zlib

import jax
import numpy as np
import scipy.optimize

import jaxcg
from benchmarks.constraints import suite
from benchmarks.timing import best_time

FORMS = "as given", "rescaled", "float32"


def ours(case, x0, units, bounds):
    """`units` multiply the unknowns, f and each constraint."""

    def constraints(x, units):
        return units[2] * case.constraints(x / units[0])

    k, both = case.equalities, []
    if k:
        both.append(jaxcg.Equal(lambda *inputs: constraints(*inputs)[:k]))
    if k < case.count:
        both.append(jaxcg.AtLeast(lambda *inputs: constraints(*inputs)[k:]))
    return jaxcg.minimize(
        lambda x, units: units[1] * case.fun(x / units[0]),
        x0,
        (units,),
        bounds=bounds,
        constraints=both,
    )


def inputs_of(case, form, rng):
    shapes = case.x0.shape, (), (case.count,)
    units = [10 ** ((form == "rescaled") * rng.uniform(-6, 6, shape)) for shape in shapes]
    is_bounded = np.isfinite([case.lower, case.upper]).any()
    bounds = jaxcg.Box(case.lower * units[0], case.upper * units[0]) if is_bounded else None
    dtype = np.float32 if form == "float32" else np.float64
    return jax.tree.map(dtype, (case.x0 * units[0], tuple(units), bounds))


def slsqp(case, judge):
    def rows(kind, chosen):
        fun, jac = (
            lambda x, f=f: np.array(f(x))[chosen] for f in (judge.constraints, judge.jacobian)
        )
        return {"type": kind, "fun": fun, "jac": jac}

    k = case.equalities
    both = [rows("eq", slice(k))] * (k > 0) + [rows("ineq", slice(k, None))] * (k < case.count)
    judge.is_solved(case.x0)  # which compiles
    began = time.perf_counter()
    end = scipy.optimize.minimize(
        lambda x: jax.tree.map(np.array, judge.value_and_grad(x)),
        case.x0,
        jac=True,
        method="SLSQP",
        bounds=scipy.optimize.Bounds(case.lower, case.upper),
        constraints=both,
        options={"ftol": 1e-10, "maxiter": 3000},
    )
    seconds = time.perf_counter() - began
    return {"solved": judge.is_solved(end.x), "evaluations": end.nfev, "seconds": seconds}


def measure(name, seed, forms, is_timed):
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
    case = suite.load(name, rng if seed else None)
    judge = suite.Judge(case)
    found = {"problem": name, "SLSQP": slsqp(case, judge)}
    for form in FORMS:
        inputs = inputs_of(case, form, rng)
        if form not in forms:
            continue
        with jax.enable_x64(form != "float32"):
            end = ours(case, *inputs)
        found[form] = {
            "solved": judge.is_solved(np.float64(end.x) / inputs[1][0], form == "float32"),
            "success": bool(end.success),
            "status": jaxcg.Status(int(end.status)).name,
            "evaluations": int(end.nfev),
            "passes": int(end.nfev + end.nhev),
        }
        if is_timed and form == "as given":
            solve = jax.jit(lambda *inputs: ours(case, *inputs).x)
            found[form]["seconds"] = best_time(solve, *jax.device_put(inputs), least=3)[1]
    return found
