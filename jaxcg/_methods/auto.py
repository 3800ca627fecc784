"""What "auto" means."""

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


def choose(like: Vector, work: float) -> Method:
    """The method for parameters like these, if a value takes so many operations."""
    size = vectors.size(like)
    if size <= _MOST_DENSE:
        return factories.bfgs()
    nbytes = size * vectors.scalar_dtype(like).itemsize
    wanted = _MANY_PAIRS if nbytes <= _SMALL_BYTES or work >= _DEAR * size else _FEW_PAIRS
    pairs = min(wanted, _MOST_BYTES_OF_PAIRS // (2 * nbytes))
    return factories.lbfgs(memory=pairs) if pairs >= _FEW_PAIRS else factories.dai_liao()


def resume(memory: Any, like: Vector, work: float) -> Method:
    """A solve goes on by the method that it began with, if "auto" can mean that at its size."""
    if vectors.size(like) > _MOST_DENSE:
        if isinstance(memory, LBFGSMemory):
            return factories.lbfgs(memory=len(memory.inverse))
        if isinstance(memory, ConjugateMemory):
            return factories.dai_liao()
    return choose(like, work)


def has_changed(old: Any, new: Any, like: Vector) -> bool:
    """Whether these memories are of what "auto" meant in format 1, and of what it means now."""
    large = vectors.size(like) * vectors.scalar_dtype(like).itemsize > _SMALL_BYTES
    return (
        large
        and isinstance(old, ConjugateMemory)
        and isinstance(getattr(new, "fixed", new), LBFGSMemory)
    )
