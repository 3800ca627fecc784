"""One direction for a fixed loss and another for minibatches."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import control
from jaxcg._arrays.vectors import Vector
from jaxcg._methods.directions.base import Direction, Move, Proposal, Site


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

    def wants_probe(self, minibatch: Array | bool) -> Array | bool:
        return self.fixed.wants_probe(minibatch) or minibatch

    def recent_steps(self, memory: EitherMemory) -> Vector | None:
        return self.fixed.recent_steps(memory.fixed)

    def adopt(self, memory: EitherMemory, factor: Array, heading: Array) -> EitherMemory | None:
        fixed = self.fixed.adopt(memory.fixed, factor, heading)
        return None if fixed is None else memory._replace(fixed=fixed)

    def propose(self, memory: EitherMemory, move: Move, site: Site) -> Proposal:
        batches = self.batches.propose(memory.batches, move, site)

        def propose_fixed(other: Proposal) -> Proposal:
            return self.fixed.propose(other.memory, move, site._replace(preconditioner=None))

        chosen = control.update_if(
            jnp.logical_not(site.minibatch), propose_fixed, batches._replace(memory=memory.fixed)
        )
        return chosen._replace(memory=EitherMemory(chosen.memory, batches.memory))
