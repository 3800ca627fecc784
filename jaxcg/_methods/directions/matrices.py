"""The leaves of a pytree seen as matrices, with those of one shape stacked to share kernels."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp

from jaxcg._arrays import vectors
from jaxcg._arrays.layout import Layout
from jaxcg._arrays.vectors import Vector

LONGEST_SIDE = 512
# Of the unknowns: the most entries that all sides' sums and roots may have together.
_MOST_MEMORY = 10
# Multiplications for a side d: so many d for each entry in an iteration, and so many d³ for a root.
_PRODUCTS, _ROOT_PRODUCTS, _ITERATIONS_PER_ROOT = 4, 20, 8
# Those that a gradient has time for, for each operation in a value.
_PRODUCTS_PER_WORK = 24


class Piece(NamedTuple):
    """Where a leaf lies in a vector."""

    block: int
    start: int
    stop: int


class Stack(NamedTuple):
    shape: tuple[int, int]
    pieces: tuple[Piece, ...]


@dataclasses.dataclass(frozen=True)
class Matrices:
    """A side up to `longest` is dense. Each stack has one such at least."""

    stacks: tuple[Stack, ...] = ()
    longest: int = 0

    @classmethod
    def of(
        cls, layout: Layout, like: Vector, work: float = math.inf, longest: int = LONGEST_SIDE
    ) -> "Matrices":
        """With as many sides dense, shortest first, as memory and a gradient's `work` allow."""
        found: dict[tuple[tuple[int, int], int], list[Piece]] = {}
        for block, (group, array) in enumerate(zip(layout.groups, like, strict=True)):
            shapes = [layout.shapes[index] for index in group]
            ends = itertools.pairwise(itertools.accumulate(map(math.prod, shapes), initial=0))
            for shape, span in zip(shapes, ends, strict=True):
                sides = squarest(shape)
                if min(sides) > 1 and not (jnp.iscomplexobj(array) or vectors.is_split(array)):
                    key = sides, vectors.scalar_dtype([array]).itemsize
                    found.setdefault(key, []).append(Piece(block, *span))
        stacks = [Stack(shape, tuple(pieces)) for (shape, _), pieces in found.items()]

        matrices = [stack.shape for stack in stacks for _ in stack.pieces]
        limit = longest_dense(matrices, work, _MOST_MEMORY * vectors.size(like), longest)
        return cls(tuple(stack for stack in stacks if min(stack.shape) <= limit), limit)

    @property
    def entries(self) -> list[int]:
        """Of each leaf in a stack."""
        return [piece.stop - piece.start for stack in self.stacks for piece in stack.pieces]

    @property
    def root_work(self) -> float:
        """That of a value whose gradient takes as long as all the roots do."""
        sides = (d for s in self.stacks for d in s.shape * len(s.pieces) if d <= self.longest)
        return sum(_ROOT_PRODUCTS * d**3 for d in sides) / _PRODUCTS_PER_WORK

    def dense_axes(self, stack: Stack) -> tuple[int, ...]:
        return tuple(axis for axis, d in enumerate(stack.shape, 1) if d <= self.longest)

    def split(self, vector: Vector) -> Vector:
        """Each stack, and after them what is left of each block."""

        def cut(piece: Piece) -> jnp.ndarray:
            return vector[piece.block].ravel()[piece.start : piece.stop]

        parts = [jnp.stack([cut(p).reshape(s.shape) for p in s.pieces]) for s in self.stacks]
        for block, gaps in self._gaps(vector).items():
            whole = gaps == [Piece(block, 0, vector[block].size)]
            parts.append(vector[block] if whole else jnp.concatenate(list(map(cut, gaps))))
        return tuple(parts)

    def join(self, parts: Vector, like: Vector) -> Vector:
        """The inverse of `split`."""
        found = {
            piece: matrix
            for stack, part in zip(self.stacks, parts, strict=False)
            for piece, matrix in zip(stack.pieces, jnp.unstack(part), strict=True)
        }
        for gaps, part in zip(self._gaps(like).values(), parts[len(self.stacks) :], strict=True):
            ends = list(itertools.accumulate(gap.stop - gap.start for gap in gaps))[:-1]
            found.update(zip(gaps, jnp.split(part, ends) if ends else [part], strict=True))

        def whole(block: int) -> jnp.ndarray:
            own = [found[piece] for piece in sorted(found) if piece.block == block]
            joined = own[0] if len(own) == 1 else jnp.concatenate(list(map(jnp.ravel, own)))
            return joined.reshape(like[block].shape)

        return tuple(map(whole, range(len(like))))

    def _gaps(self, like: Vector) -> dict[int, list[Piece]]:
        """By block, the pieces that are in no stack."""
        taken, found = sorted(piece for stack in self.stacks for piece in stack.pieces), {}
        for block, array in enumerate(like):
            own = [end for piece in taken if piece.block == block for end in piece[1:]]
            spans = zip([0, *own[1::2]], [*own[::2], array.size], strict=True)
            if gaps := [Piece(block, a, b) for a, b in spans if a < b or not own]:
                found[block] = gaps
        return found


def longest_dense(
    shapes: Sequence[tuple[int, int]], work: float, memory: float, longest: int = LONGEST_SIDE
) -> int:
    """The longest side that can be dense, along with all shorter ones, for so much of each."""

    def fits(limit: int) -> bool:
        dense = [(d, math.prod(shape)) for shape in shapes for d in shape if d <= limit]
        cost = sum(_PRODUCTS * d * entries for d, entries in dense)
        cost += sum(_ROOT_PRODUCTS * d**3 // _ITERATIONS_PER_ROOT for d, _ in dense)
        return cost <= _PRODUCTS_PER_WORK * work and sum(2 * d * d for d, _ in dense) <= memory

    return max(filter(fits, {d for shape in shapes for d in shape if d <= longest}), default=0)


def squarest(shape: tuple[int, ...]) -> tuple[int, int]:
    """Of the ways to cut the axes in two. This suits the kernels of flax and of Equinox alike."""
    cuts = ((math.prod(shape[:axis]), math.prod(shape[axis:])) for axis in range(len(shape) + 1))
    return min(cuts, key=max)
