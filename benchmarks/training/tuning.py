"""The models on which constants were tuned."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.training import parts
from benchmarks.training.parts import Model, cross_entropy, layers, network, normal


def deep_relu(rng):
    def loss(params, batch):
        return cross_entropy(network(params, batch[0], jax.nn.relu), batch[1])

    params = layers(rng, 64, 64, 64, 64, 64, 64, 10, gain=2**0.5)
    return Model(loss, params, *parts.noisy_digits(rng), 2048, 128, 1e-3)


def autoencoder(rng):
    def loss(params, batch):
        return jnp.mean((network(params, batch[0]) - batch[0]) ** 2)

    return Model(loss, layers(rng, 64, 128, 16, 128, 64), *parts.digits(rng), 1400, 128)


def poisson(rng):
    def loss(params, batch):
        def u(p):
            return jnp.prod(p * (1 - p)) * network(params, 2 * p - 1)[0]

        laplacian = jax.vmap(lambda p: jnp.trace(jax.jacfwd(jax.jacfwd(u))(p)))(batch[0])
        return jnp.mean((laplacian + 20 * jnp.prod(jnp.sin(2 * jnp.pi * batch[0]), 1)) ** 2)

    points = np.float32(rng.uniform(size=(10_000, 2)))
    return Model(loss, layers(rng, 2, 24, 24, 1), *parts.split(rng, points), 512, 128)


def transformer(rng, width=32, length=16, heads=2, depth=3):
    def normalised(scales, x):
        return scales[0] * jax.nn.standardize(x) + scales[1]

    def block(p, x):
        inputs = normalised(p["first"], x)
        q, k, v = (jnp.tensordot(inputs, p[name], 1) for name in "qkv")
        x += jax.nn.dot_product_attention(q, k, v, is_causal=True).reshape(x.shape) @ p["out"]
        return x + network(p["mlp"], normalised(p["second"], x), jax.nn.gelu)

    def loss(params, batch):
        x = params["letters"][batch[0][:, :-1]] + params["places"]
        for p in params["blocks"]:
            x = block(p, x)
        return cross_entropy(network(params["head"], jax.nn.standardize(x)), batch[0][:, 1:])

    def fresh_block():
        scales = np.ones(width, np.float32), np.zeros(width, np.float32)
        maps = {name: normal(rng, width, width).reshape(width, heads, -1) for name in "qkv"}
        mlp, out = layers(rng, width, 4 * width, width), normal(rng, width, width)
        return {**maps, "out": out, "mlp": mlp, "first": scales, "second": scales}

    params = {
        "letters": 4 * normal(rng, 64, width),
        "places": normal(rng, length, width),
        "blocks": [fresh_block() for _ in range(depth)],
        "head": layers(rng, width, 64),
    }
    return Model(loss, params, *parts.passages(rng, length), 64, 16, 1e-3)


MODELS = [deep_relu, autoencoder, poisson, transformer]
