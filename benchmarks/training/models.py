"""The models of the training benchmark, as plain functions of lists of layers."""

import itertools

import jax
import jax.numpy as jnp
import optax
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split


def layers(seed, widths):
    keys = jax.random.split(jax.random.key(seed), len(widths) - 1)
    return [
        (jax.random.normal(key, (rows, columns)) / rows**0.5, jnp.zeros(columns))
        for key, (rows, columns) in zip(keys, itertools.pairwise(widths), strict=True)
    ]


def network(params, x, activation):
    for weights, bias in params[:-1]:
        x = activation(x @ weights + bias)
    return x @ params[-1][0] + params[-1][1]


def digits(seed):
    """scikit-learn's digits: 1,408 to train on (11 batches of 128) and 389 to test."""
    images, labels = load_digits(return_X_y=True)
    split = train_test_split(images / 16, labels, train_size=1408, random_state=seed)
    train_x, test_x, train_y, test_y = map(jnp.asarray, split)
    return (train_x, train_y), (test_x, test_y)


def cross_entropy(params, batch, activation=jax.nn.relu):
    logits = network(params, batch[0], activation)
    return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean()


def accuracy(params, batch):
    return float(jnp.mean(network(params, batch[0], jax.nn.relu).argmax(-1) == batch[1]))


def digits_task(seed, decay=0.0):
    """A 64-128-10 tanh network. Without weight decay the data can be fitted exactly."""

    def loss(params, data):
        return cross_entropy(params, data, jnp.tanh) + decay / 2 * optax.tree.norm(
            params, squared=True
        )

    return loss, layers(seed, [64, 128, 10]), digits(seed)[0]


def poisson_task(seed):
    """A 1-16-16-1 tanh network for u'' = -(2π)²·sin 2πx on [-1, 1], with u(±1) = 0."""

    def loss(params, data):
        def u(x):
            return network(params, x[None], jnp.tanh)[0]

        source = (2 * jnp.pi) ** 2 * jnp.sin(2 * jnp.pi * data)
        residual = jax.vmap(jax.grad(jax.grad(u)))(data) + source
        return jnp.mean(residual**2) + jnp.sum(jax.vmap(u)(jnp.array([-1.0, 1.0])) ** 2)

    return loss, layers(seed, [1, 16, 16, 1]), jnp.linspace(-1, 1, 128)
