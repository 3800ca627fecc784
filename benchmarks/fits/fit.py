"""What a fit is, in every set."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Fit(NamedTuple):
    """An objective `fun(x, *data)` with a user's start, and a point in the right basin."""

    fun: Callable[..., Any]
    x0: Any
    data: tuple[Any, ...]
    near: Any
    bounds: tuple[float, float] | None = None
    exact: Callable[..., Any] | None = None  # `fun` without its noise

    def cast(self, dtype):
        def cast(array):
            return np.asarray(array, dtype)

        return self._replace(x0=cast(self.x0), data=tuple(map(cast, self.data)))
