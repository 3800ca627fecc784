"""One problem whose shape most tests share, and so their compiled programs."""

import jax.numpy as jnp
import numpy as np

import jaxcg
from jaxcg import AtLeast, AtMost, Equal

TARGET, START = np.array([2.0, 1, -2]), np.array([1.0, 1, 1])


def distance(x, target):
    return jnp.sum((x - target) ** 2) / 2, jnp.sum(x)


def on_a_ring(target=TARGET, radius=1.0, height=0.2, floor=-9.0, x0=START, **options):
    """The nearest point with x₀² + x₁² ≤ radius², x₂ = height and x₀ ≥ floor."""
    constraints = [
        AtMost(lambda x, _: {"ring": x[0] ** 2 + x[1] ** 2}, radius**2),
        Equal(lambda x, _: x[2:], height),
        AtLeast(lambda x, _: x[0], floor),
    ]
    return jaxcg.minimize(distance, x0, (target,), constraints=constraints, has_aux=True, **options)


def ring_by_hand(target=TARGET, radius=1.0, height=0.2):
    """x, f, aux and the first two multipliers, for a target outside the ring."""
    length = jnp.linalg.norm(target[:2])
    x = jnp.append(radius * target[:2] / length, height)
    return x, *distance(x, target), (1 - length / radius) / 2, height - target[2]


def flat(result):
    ring, height, _ = result.multipliers
    return result.x, result.fun, result.aux, ring["ring"], height[0]
