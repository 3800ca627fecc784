"""What "auto" means."""

import dataclasses
from typing import Any

from jaxcg._arrays import vectors
from jaxcg._arrays.vectors import Vector
from jaxcg._methods import factories
from jaxcg._methods.directions.conjugate import ConjugateMemory
from jaxcg._methods.directions.lbfgs import LBFGSMemory
from jaxcg._methods.factories import Method

_MOST_DENSE = 200
# Operations for each unknown. From here on an evaluation outweighs the passes over many pairs.
_DEAR = 30.0
_MANY_PAIRS, _FEW_PAIRS = 20, 4
# Of one vector: up to here many pairs stay in the cache.
_SMALL_BYTES = 2**16
_MOST_BYTES_OF_PAIRS = 2**29


def choose(like: Vector, work: float, memory: Any = None) -> Method:
    """The method for parameters like these, if a value takes so many operations.

    A solve under way keeps the kind and the size of its `memory`.
    """
    size = vectors.size(like)
    nbytes = size * vectors.scalar_dtype(like).itemsize
    small, dear = nbytes <= _SMALL_BYTES, work >= _DEAR * size
    pairs = min(_MANY_PAIRS if small or dear else _FEW_PAIRS, _MOST_BYTES_OF_PAIRS // (2 * nbytes))
    if size <= _MOST_DENSE:
        method = factories.bfgs()
    elif isinstance(memory, LBFGSMemory):
        method = factories.lbfgs(memory=len(memory.inverse))
    elif pairs >= _FEW_PAIRS and not isinstance(memory, ConjugateMemory):
        method = factories.lbfgs(memory=pairs)
    else:
        return factories.dai_liao()
    # Where a value costs less than the solver's own work, a probe saves more than it takes.
    direction = dataclasses.replace(method.direction, probes=small and not dear)  # type: ignore[type-var]
    return dataclasses.replace(method, direction=direction)


def has_changed(old: Any, new: Any, like: Vector) -> bool:
    """Whether these memories are of what "auto" meant in format 1, and of what it means now."""
    large = vectors.size(like) * vectors.scalar_dtype(like).itemsize > _SMALL_BYTES
    return (
        large
        and isinstance(old, ConjugateMemory)
        and isinstance(getattr(new, "fixed", new), LBFGSMemory)
    )
