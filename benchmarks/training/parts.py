"""What a model is, and the data and layers that several share."""

import functools
import itertools
from collections.abc import Callable
from pydoc_data.topics import topics
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits


class Model(NamedTuple):
    """`loss(params, batch)`, where a batch is a tuple of arrays with one row for each example."""

    loss: Callable[..., Any]
    params: Any
    train: tuple[np.ndarray, ...]
    test: tuple[np.ndarray, ...]
    rows: int  # of a full batch
    batch: int  # of a minibatch
    decay: float = 0.0  # of the weights in a full batch, which they could else fit exactly


def normal(rng, *shape):
    return np.float32(rng.normal(size=shape) / np.sqrt(np.prod(shape[:-1])))


def layers(rng, *widths, gain=1.0):
    pairs = itertools.pairwise(widths)
    return [(gain * normal(rng, a, b), np.zeros(b, np.float32)) for a, b in pairs]


def network(params, x, activation=jnp.tanh):
    for weights, bias in params[:-1]:
        x = activation(x @ weights + bias)
    return x @ params[-1][0] + params[-1][1]


def cross_entropy(logits, labels):
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


def split(rng, *arrays):
    """Four fifths to train on, and the rest to test."""
    order = rng.permutation(len(arrays[0]))
    parts = np.split(order, [len(order) * 4 // 5])
    return [tuple(array[rows] for array in arrays) for rows in parts]


def digits(rng):
    images, labels = load_digits(return_X_y=True)
    return split(rng, np.float32(images / 16), np.int32(labels))


def noisy_digits(rng, copies=16):
    """With copies that are moved and blurred by noise, so that a network is slow to overfit."""

    def varied(images, labels):
        moves = rng.integers(-1, 2, (copies, 2))
        moved = np.concatenate([np.roll(images.reshape(-1, 8, 8), move, (1, 2)) for move in moves])
        noisy = np.float32(moved + 0.25 * rng.normal(size=moved.shape)).reshape(-1, 64)
        order = rng.permutation(len(noisy))
        return noisy[order], np.tile(labels, copies)[order]

    return [varied(*part) for part in digits(rng)]


@functools.cache
def help_text():
    return " ".join(" ".join(topics[name] for name in sorted(topics)).lower().split())


def passages(rng, length):
    """Python's own help texts, in pieces of so many characters and the next, out of 64 kinds."""
    codes = np.frombuffer(help_text().encode("ascii", "ignore"), np.uint8)
    codes = np.int32(np.argsort(np.argsort(-np.bincount(codes)))[codes].clip(0, 63))
    return split(rng, codes[: len(codes) // (length + 1) * (length + 1)].reshape(-1, length + 1))
