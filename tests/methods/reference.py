"""The papers' formulas in plain NumPy, on vectors, as they are printed."""

from typing import NamedTuple

import numpy as np
from numpy.linalg import norm


class Step(NamedTuple):
    """An iteration just made; names ending in 0 are of its start."""

    f0: float
    g0: np.ndarray
    d: np.ndarray
    alpha: float
    f: float
    g: np.ndarray

    @property
    def s(self):
        return self.alpha * self.d

    @property
    def y(self):
        return self.g - self.g0

    @property
    def theta(self):
        return abs(2 * (self.f0 - self.f + self.g @ self.s) / (self.s @ self.y) - 1)


def regularised_t(k, previous_theta, c1=1e-4, c2=1.08):
    g, s, y = k.g, k.s, k.y
    least = y @ y / (s @ y)
    if k.theta <= c1 or (k.theta <= c2 and previous_theta <= c2):
        return least
    sigma = 3 * abs(k.f0 - k.f + g @ s - 0.5 * s @ y) / (s @ y) ** 1.5
    h = np.array([[1.5 * least * (g @ g), g @ y], [g @ y, s @ y]])
    v = np.array([g @ g, g @ s])
    q = np.sqrt(v @ np.linalg.solve(h, v))
    z = 2 * q / (1 + np.sqrt(1 + 4 * sigma * q))
    return np.clip(1 / (1 + sigma * z), least, 2 * least)


def dai_liao(k, t, eta=0.5):
    return max((k.g @ k.y - t * k.g @ k.s) / (k.d @ k.y), eta * (k.g @ k.d) / (k.d @ k.d))


def modified_prp(k, mu=3):
    numerator = k.g @ (norm(k.g0) / norm(k.g) * k.g - k.g0)
    return numerator / (norm(k.g0) ** 2 + mu * norm(k.g0) * abs(k.g @ k.d))


def modified_fr(k, u=0.005):
    if k.g0 @ k.g0 < u * norm(k.g) * norm(k.d):
        return 0
    return max(0, k.g @ k.g / (k.g0 @ k.g0) + min(0, -k.g @ k.g0 / (k.g0 @ k.g0)))


BETA = {
    "fletcher-reeves": lambda k: k.g @ k.g / (k.g0 @ k.g0),
    "polak-ribiere": lambda k: max(k.g @ k.y / (k.g0 @ k.g0), 0),
    "hestenes-stiefel": lambda k: k.g @ k.y / (k.d @ k.y),
    "dai-yuan": lambda k: k.g @ k.g / (k.d @ k.y),
    "conjugate-descent": lambda k: -k.g @ k.g / (k.g0 @ k.d),
    "wei-yao-liu": lambda k: k.g @ (k.g - norm(k.g) / norm(k.g0) * k.g0) / (k.g0 @ k.g0),
    "hager-zhang": lambda k: dai_liao(k, 2 * k.y @ k.y / (k.s @ k.y)),
    "dai-kou": lambda k: dai_liao(k, k.y @ k.y / (k.s @ k.y)),
    "modified-prp": modified_prp,
    "modified-fr": modified_fr,
}


def pair_weights(pairs):
    decays = 1 - 1 / np.maximum(10, 0.15 * np.arange(len(pairs)))
    return [np.prod(decays[age + 1 :]) / (s @ y) for age, (s, y) in enumerate(pairs)]


def learned_diagonal(pairs):
    """L-BFGS's initial matrix after these pairs, up to a factor."""
    steps, changes = (a / a.mean() for a in np.tensordot(pair_weights(pairs), np.square(pairs), 1))
    floor = max(3 / max(np.sqrt(steps * changes).mean() ** -2 - 1, 1e-3) - 1, 0) ** 2
    if len(pairs) >= len(steps):
        return np.sqrt((steps + floor) / (changes + floor))
    floor += (12 / (len(pairs) + 6)) ** 4
    return (steps + floor) ** 0.25 / (changes + floor) ** 0.5


def two_loop(g, pairs, diagonal=1):
    """L-BFGS's direction by Nocedal's recursion."""
    q, weights = -g, []
    for s, y in reversed(pairs):
        weights.append(s @ q / (s @ y))
        q = q - weights[-1] * y
    s, y = pairs[-1]
    q = diagonal * q * (s @ y) / (y @ (diagonal * y))
    for (s, y), weight in zip(pairs, reversed(weights), strict=True):
        q = q + (weight - y @ q / (s @ y)) * s
    return q


def self_scaling_bfgs(pairs):
    """The inverse Hessian by the textbook update of the full matrix."""
    identity = inverse = np.eye(len(pairs[0][0]))
    for index, (s, y) in enumerate(pairs):
        by_y, by_s = s @ y / (y @ inverse @ y), s @ np.linalg.solve(inverse, s) / (s @ y)
        scaling = max(np.sqrt(by_y * by_s), 1) if index else by_y
        left = identity - np.outer(s, y) / (s @ y)
        inverse = scaling * left @ inverse @ left.T + np.outer(s, s) / (s @ y)
    return inverse


def self_scaled_broyden(inverse, s, y):
    """The next inverse Hessian, by Urbán, Stefanou and Pons's formulas."""
    sy, hy = s @ y, inverse @ y
    b, h = s @ np.linalg.solve(inverse, s) / sy, y @ hy / sy
    a = b * h - 1
    low, high = min(1, h * (1 - np.sqrt(a / (1 + a)))), min(1, 1 / b)
    theta = max((low - 1) / a, min(1 / low, (1 - b) / b))
    sigma = 1 + a * theta
    q, phi, v = abs(sigma) ** (1 / (1 - len(s))), (1 - theta) / sigma, s / sy - hy / (y @ hy)
    tau = min(high * q, sigma) if theta <= 0 else high * min(q, 1 / theta)
    kept = inverse - np.outer(hy, hy) / (y @ hy) + phi * (y @ hy) * np.outer(v, v)
    return kept / tau + np.outer(s, s) / sy, theta
