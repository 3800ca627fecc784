"""Well-spread starts in a box."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree

from jaxcg._checks import check_count
from jaxcg._solve.inputs import clean_parameters


def starts_in_box(lower: Any, upper: Any, count: int, *, seed: int = 0) -> ArrayTree:
    """Starts for `multistart` that cover a box more evenly than random ones.

    They are a scrambled Sobol sequence, most even when `count` is a power of two; above
    21,201 unknowns, a Latin hypercube.

    Args:
        lower: The lower corner: a real pytree like one start.
        upper: The upper corner. Either corner may be a single number.
        count: How many starts.
        seed: Selects the scrambling.

    Returns:
        A pytree like the corners, with a leading axis of `count`.
    """
    from scipy.stats import qmc

    count, seed = check_count("count", count, 1), check_count("seed", seed, 0)
    lower, upper = clean_parameters(lower, "lower"), clean_parameters(upper, "upper")
    try:
        like = upper if isinstance(lower, jax.Array) else lower
        lower, upper = jax.tree.broadcast(lower, like), jax.tree.broadcast(upper, like)
        lows, treedef = jax.tree.flatten(lower)
        corners = list(map(np.broadcast_arrays, lows, jax.tree.leaves(upper)))
    except ValueError as error:
        raise ValueError(
            "`lower` and `upper` differ in structure or shape; make them alike."
        ) from error
    for low, high in corners:
        if np.iscomplexobj(high - low) or not np.all(np.isfinite(high - low) & (low <= high)):
            raise ValueError("`lower` and `upper` must be real and finite, with lower ≤ upper.")

    sizes = [low.size for low, _ in corners]
    if sum(sizes) <= qmc.Sobol.MAXDIM:
        unit = qmc.Sobol(sum(sizes), rng=seed).random_base2(math.ceil(math.log2(count)))[:count]
    else:
        unit = qmc.LatinHypercube(sum(sizes), rng=seed).random(count)
    pieces = np.split(unit, np.cumsum(sizes)[:-1], axis=1)
    starts = [
        jnp.asarray(low + (high - low) * piece.reshape(count, *low.shape), low.dtype)
        for (low, high), piece in zip(corners, pieces, strict=True)
    ]
    return jax.tree.unflatten(treedef, starts)
