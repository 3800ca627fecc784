"""When a plain call that keeps being made moves to a `while_loop`.

The loop is slower to compile and faster to run. The choice goes by a count of passes, never by the
clock, so that each run of a script gives the same numbers.
"""

import collections
import math
import weakref
from typing import Any

import jax

from jaxcg._loop.limits import Limits

# One call counts for this share of the passes at most: a long solve run twice is not yet a habit.
_SHARE_OF_A_CALL = 0.1

# For each loop that could be compiled, and each choice of the limits that are given,
# the passes made without it.
_passes: weakref.WeakKeyDictionary[Any, collections.Counter[Any]] = weakref.WeakKeyDictionary()


class HandOver:
    def __init__(self, loop: Any, limits: Limits, due_at: int) -> None:
        """The jitted `loop` takes over after `due_at` passes. With None for it, nothing does."""
        self.loop, self._due_at, self._kind = loop, due_at, jax.tree.structure(limits)
        counts = collections.Counter[Any]()
        self._counts = counts if loop is None else _passes.setdefault(loop, counts)

    @property
    def is_due(self) -> bool:
        return self._counts[self._kind] >= self._due_at

    def count(self, passes: int) -> None:
        self._counts[self._kind] += min(passes, math.ceil(_SHARE_OF_A_CALL * self._due_at))
