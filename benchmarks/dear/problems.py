"""Objectives whose gradient takes a millisecond or more, in float32."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax


def _classes(rng, rows, features, count):
    """Points around a few centres in a space of correlated features, and their labels."""
    labels = rng.integers(count, size=rows)
    latent = rng.normal(size=(count, 24))[labels] * 0.6 + rng.normal(size=(rows, 24))
    points = np.tanh(latent @ rng.normal(size=(24, features)) / 4)
    return np.float32(points + 0.3 * rng.normal(size=points.shape)), labels


def _layers(rng, sizes):
    return [
        (np.float32(rng.normal(size=(a, b)) / np.sqrt(a)), np.zeros(b, np.float32))
        for a, b in itertools.pairwise(sizes)
    ]


def _forward(layers, x):
    for w, b in layers[:-1]:
        x = jnp.tanh(x @ w + b)
    return x @ layers[-1][0] + layers[-1][1]


def _classifier(layers, points, labels, decay):
    fit = optax.softmax_cross_entropy_with_integer_labels(_forward(layers, points), labels)
    return fit.mean() + decay * sum(jnp.sum(w**2) for w, _ in layers)


def network(rng):
    return _classifier, _layers(rng, [256, 512, 256, 10]), (*_classes(rng, 512, 256, 10), 1e-4)


def small_network(rng):
    return _classifier, _layers(rng, [64, 96, 10]), (*_classes(rng, 2048, 64, 10), 1e-4)


def softmax(rng):
    start = [(np.zeros((2000, 50), np.float32), np.zeros(50, np.float32))]
    return _classifier, start, (*_classes(rng, 1024, 2000, 50), 1e-4)


def physics(rng):
    def loss(layers, points):
        def u(p):
            return jnp.prod(p * (1 - p)) * _forward(layers, 2 * p - 1)[0]

        laplacian = jax.vmap(lambda p: jnp.trace(jax.jacfwd(jax.jacfwd(u))(p)))(points)
        return jnp.mean((laplacian + 20 * jnp.prod(jnp.sin(2 * jnp.pi * points), 1)) ** 2)

    return loss, _layers(rng, [2, 32, 32, 1]), (np.float32(rng.uniform(size=(400, 2))),)


def factorisation(rng):
    def loss(factors, table, seen):
        u, v = factors
        return jnp.sum(seen * (u @ v - table) ** 2) + 0.5 * (jnp.sum(u**2) + jnp.sum(v**2))

    table = (rng.normal(size=(800, 20)) / np.arange(1, 21)) @ rng.normal(size=(20, 600))
    data = table + 0.05 * rng.normal(size=table.shape), rng.uniform(size=table.shape) < 0.2
    start = [np.float32(0.1 * rng.normal(size=shape)) for shape in [(800, 20), (20, 600)]]
    return loss, start, tuple(map(np.float32, data))


def restoration(rng):
    def blur(image, kernel):
        return jnp.fft.irfft2(jnp.fft.rfft2(image) * kernel)

    def loss(image, kernel, seen):
        down, across = image[1:, 1:] - image[:-1, 1:], image[1:, 1:] - image[1:, :-1]
        variation = jnp.sum(jnp.sqrt(down**2 + across**2 + 1e-4))
        return jnp.sum((blur(image, kernel) - seen) ** 2) + 0.01 * variation

    squared = np.fft.fftfreq(256)[:, None] ** 2 + np.fft.rfftfreq(256)[None] ** 2
    kernel = np.float32(np.exp(-150 * squared))
    truth = np.kron(rng.uniform(size=(16, 16)), np.ones((16, 16)))
    seen = np.float32(blur(np.float32(truth), kernel) + 0.02 * rng.normal(size=truth.shape))
    return loss, seen, (kernel, seen)


def charges(rng):
    def energy(x):
        squared = jnp.sum((x[:, None] - x[None]) ** 2, -1) + jnp.eye(len(x))
        return jnp.sum(jax.lax.rsqrt(squared)) / len(x) + jnp.sum(x**2)

    return energy, np.float32(rng.normal(size=(500, 3))), ()


PROBLEMS = [network, small_network, softmax, physics, factorisation, restoration, charges]
