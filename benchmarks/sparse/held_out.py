"""Sparse problems that played no part in the development. Each takes a generator and a size."""

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from benchmarks.sparse.problem import Problem, assemble
from benchmarks.sparse.tuning import second_difference


def troesch(rng, n=200_000):
    """u″ = 5·sinh 5u, from u(0) = 0 to u(1) = 1."""

    def residuals(u):
        return jnp.diff(jnp.pad(u, 1, constant_values=(0, 1)), 2) * (n + 1.0) ** 2 - 5 * jnp.sinh(
            5 * u
        )

    def jacobian(u):
        sources = scipy.sparse.diags_array(25 * np.cosh(5 * u))
        return (second_difference(n) * (n + 1.0) ** 2 - sources).tocsr()

    return Problem(residuals, jacobian, np.arange(1, n + 1) / (n + 1))


def pipes(rng, n=30_000):
    """The heads in a grid of streets, fed at one node. A flow goes as the root of a drop."""
    side, nodes = round(n**0.5), np.arange(n)
    pairs = np.r_[np.c_[nodes[:-1], nodes[1:]], np.c_[nodes[:-side], nodes[side:]]]
    pairs = pairs[(np.arange(len(pairs)) < n) | (rng.uniform(size=len(pairs)) < 0.6)]
    widths, demands = rng.lognormal(0, 0.5, len(pairs)), rng.uniform(0, 4 / n, n)

    def residuals(heads, pairs, widths, demands):
        drops = heads[pairs[:, 0]] - heads[pairs[:, 1]]
        flows = widths * drops * (drops**2 + 1e-4) ** -0.25
        balances = demands.at[pairs[:, 0]].add(flows).at[pairs[:, 1]].add(-flows)
        return balances.at[0].add(heads[0] - 60)

    def jacobian(heads):
        (i, j), squares = pairs.T, np.diff(heads[pairs])[:, 0] ** 2
        slopes = widths * (squares / 2 + 1e-4) * (squares + 1e-4) ** -1.25
        blocks = (i, i, slopes), (j, j, slopes), (i, j, -slopes), (j, i, -slopes), (0, 0, 1.0)
        return assemble((n, n), *blocks)

    return Problem(residuals, jacobian, np.full(n, 50.0), (pairs, widths, demands))


def bundle_adjustment(rng, n=30_000):
    """Cameras along a street, which only shift and roll. Each point is seen by four in a row."""
    cameras, points = n // 124, n // 124 * 40
    first = rng.integers(cameras - 3, size=points)
    views = np.c_[(first[:, None] + np.arange(4)).ravel(), np.repeat(np.arange(points), 4)]
    poses = np.c_[np.arange(cameras), rng.normal(0, 0.1, (cameras, 3))]
    places = np.c_[first + 1.5, np.zeros(points), np.full(points, 8)] + rng.normal(size=(points, 3))
    truth, anchors = np.append(poses, places), np.int32([0, 1, 2, 3, 4 * cameras - 4])

    def image(x, views, xp=jnp):
        poses = x[: 4 * cameras].reshape(-1, 4)[views[:, 0]]
        east, up, depth = (x[4 * cameras :].reshape(-1, 3)[views[:, 1]] - poses[:, :3]).T
        cos, sin = 800 * xp.cos(poses[:, 3]) / depth, 800 * xp.sin(poses[:, 3]) / depth
        return cos * east + sin * up, cos * up - sin * east, cos, sin, depth

    seen = rng.normal(np.concatenate(image(truth, views, np)[:2]), 0.5)

    def residuals(x, views, seen, known):
        return jnp.append(jnp.concatenate(image(x, views)[:2]) - seen, 1e3 * (x[anchors] - known))

    def jacobian(x):
        u, v, cos, sin, depth = image(x, views, np)
        camera, point = 4 * views[:, 0], 4 * cameras + 3 * views[:, 1]
        blocks = [(seen.size + np.arange(5), anchors, 1e3)]
        for k, slopes in enumerate([(cos, sin, -u / depth, v), (-sin, cos, -v / depth, -u)]):
            rows = k * len(views) + np.arange(len(views))
            blocks += [(rows, point + c, slopes[c]) for c in range(3)]
            blocks += [(rows, camera + c, slopes[c] * (1 if c == 3 else -1)) for c in range(4)]
        return assemble((seen.size + 5, x.size), *blocks)

    return Problem(residuals, jacobian, rng.normal(truth, 0.05), (views, seen, truth[anchors]))


PROBLEMS = [troesch, pipes, bundle_adjustment]
