"""What a solve has spent."""

from typing import NamedTuple

from jax import Array


class Counts(NamedTuple):
    """As in `Result`."""

    nit: Array
    nfev: Array
    njev: Array
    nhev: Array

    def plus(self, other: "Counts") -> "Counts":
        return Counts(*(a + b for a, b in zip(self, other, strict=True)))
