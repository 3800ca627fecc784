"""The sparse problems on which the solver was developed. Each takes a generator and a size."""

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from benchmarks.sparse.problem import Problem, assemble


def second_difference(n):
    return scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))


def bratu(rng, n=40_000):
    """Δu + 6eᵘ = 0 on the unit square."""
    side = round(n**0.5)

    def residuals(x):
        u = jnp.pad(x.reshape(side, side), 1)
        sums = u[2:, 1:-1] + u[:-2, 1:-1] + u[1:-1, 2:] + u[1:-1, :-2]
        return (sums.ravel() - 4 * x) * (side + 1) ** 2 + 6 * jnp.exp(x)

    laplacian = scipy.sparse.kronsum(*2 * [second_difference(side)]) * (side + 1) ** 2

    def jacobian(x):
        return (laplacian + scipy.sparse.diags_array(6 * np.exp(x))).tocsr()

    return Problem(residuals, jacobian, np.zeros(side**2))


def _relative_poses(poses, pairs, xp=jnp):
    first, second = poses[pairs[:, 0]], poses[pairs[:, 1]]
    (east, north, turn), cos, sin = (second - first).T, xp.cos(first[:, 2]), xp.sin(first[:, 2])
    return xp.stack([cos * east + sin * north, cos * north - sin * east, turn], 1)


def pose_graph(rng, n=10_500):
    """A robot mows a field, and now and then sees a pose of the lane before."""
    count, lane = n // 3, round((n / 3) ** 0.5)
    across, along = np.divmod(np.arange(count), lane)
    east = np.where(across % 2, lane - 1 - along, along)
    truth = np.stack([east, across, np.pi * (across % 2)], 1)
    seers = np.flatnonzero((across > 0) & (rng.uniform(size=count) < 0.4))
    pairs = np.c_[np.arange(count - 1), np.arange(1, count)]
    pairs = np.vstack([pairs, np.c_[seers, seers - 2 * along[seers] - 1]])
    errors = np.array([0.02, 0.02, 0.005])
    seen = rng.normal(_relative_poses(truth, pairs, np), errors)

    def residuals(x, pairs, seen):
        misfits = (_relative_poses(x.reshape(-1, 3), pairs) - seen) / errors.astype(x.dtype)[None]
        return jnp.append(misfits, 100 * x[:3])

    def jacobian(x):
        ahead, left, _ = _relative_poses(x.reshape(-1, 3), pairs, np).T
        (i, j), rows = 3 * pairs.T, 3 * np.arange(len(pairs))
        cos, sin = np.cos(x[i + 2]), np.sin(x[i + 2])
        slopes = [(0, 0, cos), (0, 1, sin), (1, 0, -sin), (1, 1, cos), (2, 2, 1.0)]
        blocks = [(rows + r, j + c, slope / errors[r]) for r, c, slope in slopes]
        blocks += [(rows + r, i + c, -slope / errors[r]) for r, c, slope in slopes]
        blocks += [(rows, i + 2, left / errors[0]), (rows + 1, i + 2, -ahead / errors[1])]
        anchor = seen.size + np.arange(3), np.arange(3), 100.0
        return assemble((seen.size + 3, x.size), *blocks, anchor)

    start = truth + np.cumsum(rng.normal(0, [0.05, 0.05, 0.003], truth.shape), 0)
    return Problem(residuals, jacobian, start.ravel(), (pairs, seen))


def shared_lifetimes(rng, n=20_000):
    """Each curve has two amplitudes of its own, and all share two lifetimes: dense columns."""
    count, times = n // 2 - 1, np.linspace(0, 12, 16)
    truth = np.append([1, 5], rng.uniform(50, 500, 2 * count))

    def curves(x, xp=jnp):
        return x[2:].reshape(-1, 2) @ xp.exp(-times.astype(x.dtype)[None] / x[:2, None])

    seen = rng.normal(curves(truth, np), 2)

    def jacobian(x):
        rows, shapes = np.arange(seen.size).reshape(seen.shape), np.exp(-times / x[:2, None])
        blocks = [(rows, 2 + 2 * np.arange(count)[:, None] + k, shapes[k]) for k in (0, 1)]
        blocks += [(rows, k, x[2 + k :: 2, None] * shapes[k] * times / x[k] ** 2) for k in (0, 1)]
        return assemble((seen.size, x.size), *blocks)

    start = np.append([0.7, 7], np.full(2 * count, 200.0))
    return Problem(lambda x, seen: (curves(x) - seen).ravel(), jacobian, start, (seen,))


def spectrum_of_known_area(rng, n=100_000):
    """A smooth logarithm of a noisy spectrum, whose mean is known: a dense row."""
    truth = np.sin(np.arange(n) / 300)
    seen, area = rng.normal(np.exp(truth), 0.3), np.exp(truth).mean()

    def residuals(x, seen):
        total = n * (jnp.mean(jnp.exp(x), keepdims=True) - float(area))
        return jnp.concatenate([(jnp.exp(x) - seen) / 0.3, 1e3 * jnp.diff(x, 2), total])

    def jacobian(x):
        parts = scipy.sparse.diags_array(np.exp(x) / 0.3), 1e3 * second_difference(n).tocsr()[1:-1]
        return scipy.sparse.vstack([*parts, np.exp(x)[None]], format="csr")

    return Problem(residuals, jacobian, np.zeros(n), (seen,))


PROBLEMS = [bratu, pose_graph, shared_lifetimes, spectrum_of_known_area]
