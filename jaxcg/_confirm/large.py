"""The model of a large problem: a descent for Newton's step, and up to two for where f is flat.

A descent undoes its first move except where f is flat.

1. The first finds Newton's step. What it leaves of its move is slight, and mixed up with that step.
2. At a minimum the second sets out from the end of the step, by a move of each unknown in
   proportion to itself. That favours those which have run far, as an intercept and all its
   contrasts do when the baseline group is separated. A step that is far longer needs no second.
3. If a few unknowns stand out, in the method's recent steps or in what is left, the third moves
   those alone and much further. That parts their tail from a symmetry of the rest, and gives its
   direction to more digits.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import control, vectors
from jaxcg._arrays.box import any_of, without
from jaxcg._arrays.patternless import patternless
from jaxcg._arrays.vectors import Vector, dot, entrywise, select
from jaxcg._confirm.candidate import Candidate, Findings, Sample, share_moved
from jaxcg._confirm.descent import Descent
from jaxcg._confirm.look import leading_part
from jaxcg._confirm.rounding import Rounding
from jaxcg._confirm.sizing import SIZING_PROBES, Sizing

# The second move has at most so many times a full probe's Σsᵢ²·Hᵢᵢ. With less, the error that a
# descent leaves hides a tail; with more, its values stray from its slopes.
_SECOND_MOVE = 100
# A move is undone when no more than this share of it is left.
_UNDONE = 0.01
# The second descent may take so many probes more than the first, and the third so many in all.
_MORE_PROBES = 30
# An unknown stands out if |sᵢ|·√Hᵢᵢ is this share of the largest. They are few up to this share.
_STANDS_OUT, _FEW = 0.2, 0.1
# A move is flat if its Σsᵢ²·Hᵢᵢ is so many times what it does to f. Down a tail that is 1e4 or
# more. Ordinary steps with sᵀy = 1 add up to about their number.
_FLAT = 1e3
# Newton's step has followed a flat direction if its Σsᵢ²·Hᵢᵢ is so many times the second move's.
_LONG_STEP = 10
# The third move, as a share of its leading unknown. Rounding x then hardly tilts it.
_THIRD_MOVE = 0.1
# In a look, unknowns on which f does not depend here move a little less, so as not to lead.
_UNREAD_SHARE = 0.9999


class _Turn(enum.IntEnum):
    """Which descent is under way."""

    FIRST = 0
    SECOND = 1
    THIRD = 2


class Large(NamedTuple):
    """The descent under way, and what those before it found."""

    descent: Descent
    turn: Array
    step: Vector  # Newton's
    predicted_reduction: Array
    is_minimum: Array
    flat: Vector  # the flattest direction so far, as long as a far look; or zeros
    # The method's recent steps. The third descent puts its first move here, which saves a vector.
    lead: Vector
    second_move_share: Array  # the most by which that move changed any unknown
    most_probes: Array  # of the second descent or the third

    @classmethod
    def begin(cls, at: Candidate, recent_steps: Vector) -> tuple["Large", Vector]:
        descent, move = Descent.begin(at)
        zero = jnp.zeros_like(at.magnitude)
        model = cls(
            descent=descent,
            turn=jnp.int32(_Turn.FIRST),
            step=vectors.zeros_like(move),
            predicted_reduction=zero,
            is_minimum=jnp.array(False),
            flat=vectors.zeros_like(move),
            lead=recent_steps,
            second_move_share=zero,
            most_probes=jnp.int32(0),
        )
        return model, move

    @property
    def is_done(self) -> Array:
        return self.descent.is_done

    @property
    def rounding(self) -> Rounding:
        return self.descent.rounding

    def diagonal_sy(self, move: Vector) -> Array:
        return self.descent.diagonal_sy(move)

    def _is(self, turn: _Turn) -> Array:
        return self.turn == int(turn)

    def tell(self, at: Candidate, sample: Sample) -> tuple["Large", Vector]:
        """Learn from a probe, and give the next."""
        descent, move = self.descent.tell(self._narrowed(at), sample)
        # The third goes too far from x to tell of the noise there, or of bounds nearby.
        sizing = select(self._is(_Turn.THIRD), self.descent.sizing, descent.sizing)
        model = self._replace(descent=descent._replace(sizing=sizing))
        is_cut_short = (descent.probes >= self.most_probes) | model._is_undone(at)
        is_over = descent.is_done | (is_cut_short & ~self._is(_Turn.FIRST))
        return control.cond(is_over, lambda: model._after_descent(at), lambda: (model, move))

    def _narrowed(self, at: Candidate) -> Candidate:
        """The third descent leaves alone the unknowns that its first move does."""
        frozen = entrywise(lambda s: (self._is(_Turn.THIRD) & (s == 0)).astype(s.dtype), self.lead)
        return at._replace(frozen=frozen)

    @property
    def _remainder(self) -> Vector:
        """What this descent has left of its move. Only the second's is free of Newton's step."""
        moved = self.descent.displacement
        return select(self._is(_Turn.SECOND), vectors.subtract(moved, self.step), moved)

    def _is_undone(self, at: Candidate) -> Array:
        """What is left is a hundredth of the move, by shares. For the first, it must be zero."""
        whole = jnp.where(self._is(_Turn.THIRD), _THIRD_MOVE, self.second_move_share)
        return share_moved(self._remainder, at.x, at.start_sizes) <= _UNDONE * whole

    def _has_stayed_flat(self) -> Array:
        """Half of the third move is left, with a rise in f below a thousandth of its Σsᵢ²·Hᵢᵢ."""
        left, whole = self.diagonal_sy(self._remainder), self.diagonal_sy(self.lead)
        return (left > whole / 4) & (left > _FLAT * self.descent.change)

    def _after_descent(self, at: Candidate) -> tuple["Large", Vector]:
        """Keep what it has found, and begin another if that is worth its probes."""
        model, sizing = self._with_findings(at), self.descent.sizing
        second_move, third_move = _second_move(at, sizing), model._third_move(at)
        wants_second = self._is(_Turn.FIRST) & model.is_minimum
        wants_second &= self.diagonal_sy(model.step) < _LONG_STEP * self.diagonal_sy(second_move)
        wants_third = ~self._is(_Turn.THIRD) & any_of(third_move)
        # Unknowns that the sizing found off the parabola are direction enough.
        goes_on = (wants_second | wants_third) & ~any_of(sizing.off_parabola(at))

        following, move = select(
            wants_second, model._as_second(at, second_move), model._as_third(third_move)
        )
        following = following._replace(descent=Descent.from_sizes(following._narrowed(at), sizing))
        last = model._replace(descent=self.descent._replace(is_done=jnp.array(True)))
        return select(goes_on, following, last), move

    def _as_second(self, at: Candidate, move: Vector) -> tuple["Large", Vector]:
        second = self._replace(
            turn=jnp.int32(_Turn.SECOND),
            flat=vectors.zeros_like(move),
            second_move_share=share_moved(move, at.x, at.start_sizes),
            most_probes=self.descent.probes + _MORE_PROBES,
        )
        return second, vectors.add(self.step, 1, move)

    def _as_third(self, move: Vector) -> tuple["Large", Vector]:
        most_probes = jnp.int32(SIZING_PROBES + _MORE_PROBES)
        return self._replace(turn=jnp.int32(_Turn.THIRD), lead=move, most_probes=most_probes), move

    def _with_findings(self, at: Candidate) -> "Large":
        """What is left becomes the flat direction. After the first descent, it is Newton's step."""
        found, left, is_third = self.findings(at), self._remainder, self._is(_Turn.THIRD)
        is_flat = jnp.where(is_third, self._has_stayed_flat(), ~self._is_undone(at))
        leading = select(
            is_third, _most_grown(at, self.descent.sizing, left), leading_part(at, left)
        )
        return self._replace(
            step=found.step,
            predicted_reduction=found.predicted_reduction,
            is_minimum=found.is_minimum,
            flat=select(is_flat, _outwards(at, left, leading), self.flat),
        )

    def _third_move(self, at: Candidate) -> Vector:
        """Along the method's recent steps if they were flat, else along `flat`; or zeros."""
        sizing = self.descent.sizing
        walked = _standing_out(sizing, self.lead)
        were_flat = self.diagonal_sy(walked) > _FLAT
        few = select(were_flat, walked, _standing_out(sizing, self.flat))
        return vectors.scale(_THIRD_MOVE, _outwards(at, few, leading_part(at, few)))

    def flattest_direction(self, at: Candidate) -> tuple[Vector, Array]:
        """The direction for the looks, and whether there is any.

        Unknowns on which f does not depend here go along too, since they may be far out on a tail.
        Those that the sizing found off the parabola are likelier still, and go alone.
        """
        sizing = self.descent.sizing
        unread = without(sizing.sizes, without(at.box and at.box.touching(at.x), at.x))
        direction = vectors.add(self.flat, _UNREAD_SHARE, unread)
        off_parabola = sizing.off_parabola(at)
        direction = select(any_of(off_parabola), off_parabola, direction)
        return direction, any_of(direction)

    def findings(self, at: Candidate) -> Findings:
        """Those of the first descent, with any noise that the second has found since."""
        found = self.descent.findings(at)
        kept = found._replace(
            step=self.step,
            predicted_reduction=self.predicted_reduction,
            is_minimum=self.is_minimum,
            is_minimum_if_stalled=self.is_minimum,
        )
        return select(self._is(_Turn.FIRST), found, kept)


def _standing_out(sizing: Sizing, move: Vector) -> Vector:
    """The part of a move in the unknowns that stand out, if those are few; else zeros."""
    mask = vectors.at_largest(sizing.in_sizes(move), _STANDS_OUT)
    are_few = dot(mask, mask) <= _FEW * vectors.size(move)
    return select(are_few, vectors.times(mask, move), vectors.zeros_like(move))


def _outwards(at: Candidate, move: Vector, leading: Vector) -> Vector:
    """The multiple of a move by which the unknown in its `leading` part doubles."""
    share = share_moved(leading, at.x, at.start_sizes)
    sign = jnp.where(dot(leading, at.x) < 0, -1, jnp.ones_like(share))
    return vectors.scale(jnp.where(share > 0, sign / share, 0), move)


def _most_grown(at: Candidate, sizing: Sizing, move: Vector) -> Vector:
    """The move of the unknown with the largest |sᵢ|·√Hᵢᵢ, times its growth since the start.

    If f reads a + b and b is near zero, b leads by share, and a look that doubles it sees nothing.
    """
    weights = vectors.times(sizing.in_sizes(move), vectors.over(at.sizes, at.start_sizes))
    return vectors.times(vectors.at_largest(weights), move)


def _second_move(at: Candidate, sizing: Sizing) -> Vector:
    """Towards zero, by shares that vary by a quarter, since x itself may have no flat part."""

    def uneven(move: Array, number: Array, size: Array) -> Array:
        return jnp.where(size > 0, move * (1 + number / 6), 0)

    numbers = patternless(sizing.sizes, jnp.int32(0))
    move = entrywise(uneven, at.first_moves(), numbers, sizing.sizes)
    excess = sizing.diagonal_sy(move) / (_SECOND_MOVE * sizing.full_sy)
    return vectors.scale(1 / jnp.sqrt(jnp.maximum(excess, 1)), move)
