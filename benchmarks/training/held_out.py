"""The models that were written once the tuning was over."""

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_sample_image

from benchmarks.training import parts
from benchmarks.training.parts import Model, cross_entropy, layers, network, normal


def convolutional(rng):
    def loss(params, batch):
        x = batch[0].reshape(-1, 8, 8, 1)
        for stride, (kernel, bias) in enumerate(params["kernels"], 1):
            axes = "NHWC", "HWIO", "NHWC"
            x = jax.lax.conv_general_dilated(x, kernel, [stride] * 2, "SAME", None, None, axes)
            x = jax.nn.silu(x + bias)
        return cross_entropy(network(params["head"], x.reshape(len(x), -1)), batch[1])

    kernels = [(normal(rng, 3, 3, a, b), np.zeros(b, np.float32)) for a, b in [(1, 8), (8, 16)]]
    params = {"kernels": kernels, "head": layers(rng, 256, 32, 10)}
    return Model(loss, params, *parts.noisy_digits(rng), 512, 64, 1e-3)


def recurrent(rng, width=64, length=16):
    def loss(params, batch):
        def read(state, letter):
            both = jnp.concatenate([state, letter], 1)
            gate = jax.nn.sigmoid(network(params["gate"], both))
            state += gate * (jnp.tanh(network(params["new"], both)) - state)
            return state, state

        text = batch[0].T
        first = jnp.zeros((len(batch[0]), width))
        states = jax.lax.scan(read, first, params["letters"][text[:-1]])[1]
        return cross_entropy(network(params["head"], states), text[1:])

    params = {name: layers(rng, width + 16, width) for name in ("gate", "new")}
    params |= {"letters": 4 * normal(rng, 64, 16), "head": layers(rng, width, 64)}
    return Model(loss, params, *parts.passages(rng, length), 96, 32, 1e-3)


def embeddings(rng, words=2000, width=24):
    """Whether two words stand side by side in the help texts, or were paired at random."""

    def loss(params, batch):
        pair = params["left"][batch[0]] * params["right"][batch[1]]
        return cross_entropy(network(params["head"], pair), batch[2])

    _, codes, counts = np.unique(parts.help_text().split(), return_inverse=True, return_counts=True)
    codes = np.int32(np.argsort(np.argsort(-counts))[codes].clip(0, words - 1))
    real = rng.integers(2, size=len(codes) - 1, dtype=np.int32)
    following = np.where(real, codes[1:], rng.permutation(codes[1:]))
    params = {name: np.float32(0.3 * rng.normal(size=(words, width))) for name in ("left", "right")}
    params["head"] = layers(rng, width, 32, 2)
    return Model(loss, params, *parts.split(rng, codes[:-1], following, real), 20_000, 256, 1e-4)


def photograph(rng):
    """A network from the place of a pixel to its colour."""

    def loss(params, batch):
        return jnp.mean((network(params, 8 * batch[0], jnp.sin) - batch[1]) ** 2)

    image = np.float32(load_sample_image("china.jpg")[::2, ::2] / 255)
    places = np.float32(np.indices(image.shape[:2]).reshape(2, -1).T / 160 - 1)
    data = parts.split(rng, places, image.reshape(-1, 3))
    return Model(loss, layers(rng, 2, 48, 48, 48, 3), *data, 2048, 256)


MODELS = [convolutional, recurrent, embeddings, photograph]
