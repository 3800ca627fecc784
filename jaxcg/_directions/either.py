"""One direction for a fixed loss and another for minibatches."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxcg import _vectors as vectors
from jaxcg._directions.base import Direction, Move, Proposal, Site
from jaxcg._vectors import Vector


class EitherMemory(NamedTuple):
    """The memory of each. The one not in use may hold anything, so a change needs a restart."""

    fixed: Any
    batches: Any


@dataclasses.dataclass(frozen=True)
class Either(Direction):
    """Quasi-Newton pairs pay on a fixed loss, but those of earlier batches do harm."""

    fixed: Direction
    batches: Direction

    def init(self, like: Vector) -> EitherMemory:
        return EitherMemory(self.fixed.init(like), self.batches.init(like))

    def propose(self, memory: EitherMemory, move: Move, site: Site) -> Proposal:
        # Both are computed, since a branch would copy the memory that it leaves alone.
        fixed = self.fixed.propose(memory.fixed, move, site._replace(preconditioner=None))
        batches = self.batches.propose(memory.batches, move, site)
        return Proposal(
            vectors.select(site.minibatch, batches.direction, fixed.direction),
            jnp.where(site.minibatch, batches.slope, fixed.slope),
            jnp.where(site.minibatch, batches.natural, fixed.natural),
            EitherMemory(fixed.memory, batches.memory),
        )
