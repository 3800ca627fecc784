"""The test problems of the papers, with their starts and known minima.

>>> from jaxcg import minimize, problems
>>> problem = problems.get("extended_rosenbrock", n=10)
>>> print(minimize(problem.fun, problem.x0).fun < problem.minimum + 1e-6)
True
"""

import dataclasses
import difflib
import operator
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg.problems import _andrei, _more, _schittkowski

__all__ = ["Problem", "get", "lennard_jones", "names"]

_COLLECTIONS = {
    "schittkowski": _schittkowski.DEFINITIONS,
    "more-garbow-hillstrom": _more.DEFINITIONS,
    "andrei": _andrei.DEFINITIONS,
}
_DEFINITIONS = {name: d for group in _COLLECTIONS.values() for name, d in group.items()}


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A function to minimise from a given start.

    Attributes:
        name: What tables call it.
        fun: The objective, `fun(x)`.
        x0: The start.
        minimum: The lowest known value (at a local minimum, to 4 digits or more), or None.
        several_minima: Whether a correct solve from `x0` may well end at a higher one.
    """

    name: str
    fun: Callable[[Array], Array]
    x0: Array
    minimum: float | None = None
    several_minima: bool = False


def names(collection: str | None = None) -> list[str]:
    """All problem names, or those of "schittkowski", "more-garbow-hillstrom" or "andrei"."""
    if collection is not None and collection not in _COLLECTIONS:
        raise ValueError(f"`collection` is {collection!r}; choose from {', '.join(_COLLECTIONS)}.")
    return list(_DEFINITIONS if collection is None else _COLLECTIONS[collection])


def get(name: str, n: int | None = None) -> Problem:
    """A problem in JAX's default precision, with `n` unknowns if it scales."""
    name = name.lower().replace("-", "_")
    if name not in _DEFINITIONS:
        nearest = "".join(
            f" Did you mean {m!r}?" for m in difflib.get_close_matches(name, names(), 1)
        )
        raise ValueError(f"No problem has the `name` {name!r}.{nearest} See problems.names().")
    definition = _DEFINITIONS[name]
    n = definition.n if n is None else operator.index(n)
    if definition.multiple is None and n != definition.n:
        raise ValueError(f"`n` is {n}, but {name} has {definition.n} unknowns. Leave `n` out.")
    if definition.multiple is not None and (n < 2 or n % definition.multiple):
        raise ValueError(
            f"`n` is {n}; {name} needs a multiple of {definition.multiple}, 2 or more."
        )
    start, minimum = definition.start, definition.minimum
    x0 = start(n) if callable(start) else np.resize(start, n)
    return Problem(
        name,
        definition.fun,
        jnp.asarray(x0, float),
        minimum(n) if callable(minimum) else minimum,
        definition.several_minima,
    )


def lennard_jones(positions: Array) -> Array:
    """The energy 4Σ(r⁻¹² - r⁻⁶) of a cluster, from an array of 3 coordinates an atom.

    It has very many minima; the lowest for 13 atoms is -44.326801.
    """
    atoms = positions.reshape(-1, 3)
    squared = sum((atoms[:, None, axis] - atoms[None, :, axis]) ** 2 for axis in range(3))
    same = jnp.eye(len(atoms), dtype=bool)
    inverse_sixth = jnp.where(same, 0, 1 / jnp.where(same, 1, squared)) ** 3
    return 2 * jnp.sum(inverse_sixth * (inverse_sixth - 1))
