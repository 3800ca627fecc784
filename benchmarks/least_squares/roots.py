"""sif2jax's square systems, as given and with each equation scaled by 1e-6 to 1e6."""

import collections
import warnings
import zlib

import jax
import numpy as np

import jaxcg
from benchmarks.least_squares.measure import MOST_DENSE, load, names
from benchmarks.timing import print_table

# A root is false if a residual is above this share of |J|·max(|x|, |x₀|), in float64, by more than
# the precision's own rounding close by.
MOST_RESIDUAL = {np.float32: 1e-4, np.float64: 1e-11}


def is_true_root(system, x, dtype):
    x = np.float64(x)
    r, jacobian = system.residuals(x), np.nan_to_num(jax.jacfwd(system.residuals)(x))
    sizes = np.maximum(np.abs(x), np.where(system.x0 == 0, 1, np.abs(system.x0)))
    near = dtype(x * np.random.default_rng(0).normal(1, 1e-3, (5, x.size)))
    with jax.enable_x64(dtype == np.float64):
        rounded = np.stack([system.residuals(point) for point in near])
    rounding = np.abs(rounded - np.stack([system.residuals(np.float64(p)) for p in near])).max(0)
    allowed = MOST_RESIDUAL[dtype] * (np.abs(jacobian) @ sizes) + 4 * np.nan_to_num(rounding)
    return bool(np.all(np.abs(r) <= allowed))


def measure(name):
    rng = np.random.default_rng(zlib.crc32(name.encode()))
    system, n = (system := load(name, rng)), system.x0.size
    if system.data or jax.eval_shape(system.residuals, system.x0).size != n:
        return

    system = system._replace(residuals=jax.jit(system.residuals))

    def residuals(x, units):
        return units * system.residuals(x).astype(x.dtype)

    scalings = {"as given": np.ones(n), "scaled": 10 ** rng.uniform(-6, 6, n)}
    for dtype in (np.float32, np.float64):
        box = system.bounds and jaxcg.Box(*map(dtype, system.bounds))
        for scaling, units in scalings.items():
            with jax.enable_x64(dtype == np.float64):
                end = jaxcg.least_squares(residuals, dtype(system.x0), dtype(units), bounds=box)
            is_false = bool(end.is_root) and not is_true_root(system, end.x, dtype)
            yield (dtype.__name__, scaling), end, is_false


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    counts = collections.defaultdict(lambda: np.zeros(3, int))
    for name in names(1, MOST_DENSE):
        for key, end, is_false in measure(name):
            counts[key] += 1, bool(end.is_root) and not is_false, is_false
    rows = ([", ".join(key), *map(int, found)] for key, found in counts.items())
    print_table(["", "Systems", "Roots", "False `is_root`"], rows)
