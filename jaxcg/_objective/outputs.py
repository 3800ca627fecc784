"""Checks of what a user's functions return, made while they are traced."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array

ARRAY_TYPES = (jax.Array, jax.ShapeDtypeStruct, np.ndarray, np.generic, float, complex, int)


class Evaluation(NamedTuple):
    """What the objective returned; a gradient only if it came with the value."""

    fun: Array
    aux: Any
    gradient: Any


class NotScalar(TypeError):
    """The output may be residuals."""


def checked_output(output: Any, x: ArrayTree, paired: bool, has_aux: bool) -> Evaluation:
    gradient = aux = None
    if paired:
        output, gradient = _checked_pair(output, "jac=True", "(value, gradient)")
        gradient = checked_like("With `jac=True`, `fun`", gradient, x)
    if has_aux:
        form = "((value, aux), gradient)" if paired else "(value, aux)"
        output, aux = _checked_pair(output, "has_aux=True", form)
        if not all(isinstance(leaf, ARRAY_TYPES) for leaf in jax.tree.leaves(aux)):
            raise TypeError("With `has_aux=True`, aux may hold only arrays. Leave the rest out.")
    if isinstance(output, tuple | list) and len(output) == 2:
        valued = all(jnp.size(leaf) == 1 for leaf in jax.tree.leaves(output[0]))
        raise (TypeError if valued else NotScalar)(
            "`fun` returned a pair. Pass `has_aux=True` if it is (value, aux), or `jac=True` if "
            "it is (value, gradient)."
        )
    if not isinstance(output, ARRAY_TYPES):
        raise NotScalar(f"`fun` returned a {type(output).__name__}; return one real scalar.")
    value = jnp.asarray(output)
    if value.size != 1:
        raise NotScalar(
            f"`fun` returned an array of shape {value.shape}; return one real scalar. For the sum "
            "of its squares, use jaxcg.least_squares."
        )
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(
            f"`fun` returned a value of dtype {value.dtype}; return a real floating-point "
            "scalar (for a complex z, z.real or abs(z) ** 2)."
        )
    return Evaluation(value.reshape(()), aux, gradient)


def _checked_pair(output: Any, option: str, form: str) -> tuple[Any, Any]:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(f"With `{option}`, `fun` must return {form}. Do so, or drop the option.")
    return output[0], output[1]


def checked_like(who: str, output: Any, x: ArrayTree) -> ArrayTree:
    try:
        cast = jax.tree.map(lambda like, leaf: jnp.asarray(leaf).astype(like.dtype), x, output)
        if jax.tree.map(jnp.shape, cast) == jax.tree.map(jnp.shape, x):
            return cast
    except (TypeError, ValueError):
        pass
    raise TypeError(
        f"{who} returned {jax.tree.map(jnp.shape, output)} where `x0` has the structure and "
        f"shapes {jax.tree.map(jnp.shape, x)}. Return a pytree shaped like `x0`."
    )
