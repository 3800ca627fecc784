"""Is this point a minimum?

`begin` and `tell` each ask for a probe, a move from the candidate, until `is_done`; `answer` then
gives the verdict. First a model finds Newton's step, and judges it: `dense` for a small problem
and `large` for a large one. Then, if f hardly curves in some direction, `running_off` looks
along that. Last, if little of f is left, `separation` probes along x itself. Any probe that is
clearly lower than Newton's step predicts shows a saddle or a plateau.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import control, vectors
from jaxcg._arrays.box import where
from jaxcg._arrays.dense import MOST_DENSE
from jaxcg._arrays.scalar_packing import together
from jaxcg._arrays.vectors import Vector, select
from jaxcg._confirm.candidate import Candidate, Findings, Sample, share_moved
from jaxcg._confirm.dense import Dense
from jaxcg._confirm.large import Large
from jaxcg._confirm.look import FAR, Look, leading_part
from jaxcg._confirm.rounding import ALLOWED, CLEAR_FALL, Rounding, step_rtol
from jaxcg._confirm.running_off import Evidence
from jaxcg._confirm.separation import Separation, could_be_separated

# So many confirmations in a row that gain nothing end the solve.
MOST_FRUITLESS = 2
# A predicted reduction that has shrunk to this share of the last is a gain, unseen by f or not.
_CLEAR_SHRINK = 0.1
# A step is long if it moves an unknown by this share of its size. A method is not stalled if its
# last step gained this share of what the confirmation's would.
_LONG_STEP, _SOUND_GAIN = 0.05, 0.05
# A fall of so many clear changes is one that no line search could have missed.
_FAR_LOWER = 64
# A chord of a curved symmetry ends downhill. If it moves no unknown by more than this share, that
# is by less than this share of its Σsᵢ²·Hᵢᵢ.
_SHORT_CHORD, _OF_A_CHORD = 0.1, 1e-3
# A sum of thousands of like terms can be out by so many ulps. Over a move of no more than this
# share, a fall as small as that is rounding unless the slopes show it too.
_LONG_SUM, _TINY_MOVE = 200, 0.01


class Kind(enum.IntEnum):
    """The verdict of a confirmation."""

    GO_ON = 0
    MINIMUM = 1
    RUNNING_OFF = 2
    CANNOT_TELL = 3


class _Stage(enum.IntEnum):
    """Who asked for the probe under way."""

    MODEL = 0
    LOOKS = 1
    SEPARATION = 2
    DONE = 3


class Record(NamedTuple):
    """Of the solve so far, and its last confirmation that followed a gain.

    Before there is one, the first two fields are inf.
    """

    predicted_reduction: Array
    fallen: Array  # how far f has fallen since
    fruitless: Array  # how many confirmations have followed no gain since
    has_vanished: Array  # whether f has all but reached zero, and left no scale to judge by


class Inquiry(NamedTuple):
    """A confirmation under way."""

    model: Dense | Large
    last_gain: Array  # in f, by the method's step to the candidate
    stage: Array
    evidence: Evidence
    separation: Separation
    deepest_fall: Array  # the most by which a probe was clearly lower than x
    deepest_move: Vector
    falls_further: Array  # whether the slope at the end of that move is still downhill
    is_contradicted: Array  # whether the slopes say that f rises along it

    @property
    def is_done(self) -> Array:
        return self.stage == int(_Stage.DONE)

    @property
    def is_running_off(self) -> Array:
        return self.evidence.is_running_off | self.separation.is_running_off


class Answer(NamedTuple):
    """The verdict, and the step to take first or to go on along."""

    kind: Array
    step: Vector
    predicted_reduction: Array
    is_escape: Array  # whether the step leads off a saddle or a plateau, and so is not Newton's
    is_whole: Array  # whether it needs no search, since it ends lower, with f rising again
    is_disputed: Array  # whether a probe was so much lower than x that a search should have been
    is_premature: Array  # whether the method had better go on as if it had not asked
    fruitless: Array
    findings: Findings


def begin(at: Candidate, last_gain: Array, recent_steps: Vector) -> tuple[Inquiry, Vector]:
    """`recent_steps` is a sum of the method's last, each scaled to sᵀy = 1."""
    is_small = vectors.size(at.x) <= MOST_DENSE
    model, move = Dense.begin(at) if is_small else Large.begin(at, recent_steps)
    zero = jnp.zeros_like(at.magnitude)
    inquiry = Inquiry(
        model=model,
        last_gain=last_gain,
        stage=jnp.int32(_Stage.MODEL),
        evidence=Evidence.none(zero),
        separation=Separation.none(zero),
        deepest_fall=zero,
        deepest_move=vectors.zeros_like(move),
        falls_further=jnp.array(False),
        is_contradicted=jnp.array(False),
    )
    return inquiry, move


def tell(at: Candidate, inquiry: Inquiry, sample: Sample) -> tuple[Inquiry, Vector]:
    """Learn from a probe, and give the next."""
    fall = together(_fall(at, inquiry.model, sample))
    inquiry, move = control.first_of(
        (inquiry, sample.asked),
        (inquiry.stage == int(_Stage.MODEL), lambda _: _tell_model(at, inquiry, sample)),
        (inquiry.stage == int(_Stage.LOOKS), lambda _: _tell_evidence(at, inquiry, sample)),
        (inquiry.stage == int(_Stage.SEPARATION), lambda _: _tell_separation(at, inquiry, sample)),
    )
    inquiry = _with_fall(at, inquiry, sample, jnp.maximum(fall, inquiry.evidence.integral.fall))
    along_x = vectors.scale(inquiry.separation.length, at.free(at.x))
    return inquiry, select(inquiry.stage == int(_Stage.SEPARATION), along_x, move)


def _with_fall(at: Candidate, inquiry: Inquiry, sample: Sample, fall: Array) -> Inquiry:
    """Keep the probe if it is the deepest so far."""
    is_deepest = fall > inquiry.deepest_fall
    first, last = (vectors.dot(at.free(g), sample.moved) for g in (at.gradient, sample.gradient))
    return inquiry._replace(
        deepest_fall=jnp.where(is_deepest, fall, inquiry.deepest_fall),
        deepest_move=select(is_deepest, sample.moved, inquiry.deepest_move),
        falls_further=jnp.where(is_deepest, last < 0, inquiry.falls_further),
        is_contradicted=jnp.where(
            is_deepest, _rises_by_slopes(first, last, fall), inquiry.is_contradicted
        ),
    )


def _tell_model(at: Candidate, inquiry: Inquiry, sample: Sample) -> tuple[Inquiry, Vector]:
    model, move = inquiry.model.tell(at, sample)

    def after_the_model() -> tuple[Array, Vector]:
        outwards, is_loose = model.flattest_direction(at)
        stage = control.first_true(
            (is_loose, _Stage.LOOKS),
            (could_be_separated(at), _Stage.SEPARATION),
            otherwise=_Stage.DONE,
        )
        return stage, vectors.scale(FAR, outwards)

    stage, move = control.cond(model.is_done, after_the_model, lambda: (inquiry.stage, move))
    return inquiry._replace(model=model, stage=stage), move


def _tell_evidence(at: Candidate, inquiry: Inquiry, sample: Sample) -> tuple[Inquiry, Vector]:
    leading = leading_part(at, sample.asked)
    look = _look(at, inquiry.model, sample, leading)
    evidence = inquiry.evidence.after(look, inquiry.model.rounding, at.meets_bound(leading))
    stage = control.first_true(
        (~evidence.is_done, _Stage.LOOKS),
        (could_be_separated(at) & ~evidence.is_running_off, _Stage.SEPARATION),
        otherwise=_Stage.DONE,
    )
    move = vectors.scale(evidence.length / inquiry.evidence.length, sample.asked)
    return inquiry._replace(evidence=evidence, stage=stage), move


def _tell_separation(at: Candidate, inquiry: Inquiry, sample: Sample) -> tuple[Inquiry, Vector]:
    separation = inquiry.separation.after(at, sample)
    stage = control.first_true((separation.is_done, _Stage.DONE), otherwise=_Stage.SEPARATION)
    return inquiry._replace(separation=separation, stage=stage), sample.asked


def _look(at: Candidate, model: Dense | Large, sample: Sample, leading: Vector) -> Look:
    g, moves = at.free(sample.gradient), (sample.moved, where(leading, sample.moved, leading))
    y = vectors.subtract(g, at.free(at.gradient))
    terms = jnp.stack([vectors.absolute_dot(y, move) for move in moves])
    diagonal_sy = jnp.stack([model.diagonal_sy(move) for move in moves])
    # The gradient of a stiff unknown is mostly the error in the direction.
    of_direction = diagonal_sy * jnp.array([0, at.eps**0.5], diagonal_sy.dtype)
    return Look(
        slope=jnp.stack([vectors.dot(g, move) for move in moves]),
        terms=terms,
        rounding=model.rounding.along(diagonal_sy) + of_direction,
        change=sample.change,
    )


def _fall(at: Candidate, model: Dense | Large, sample: Sample) -> Array:
    """How far f clearly falls over a probe; 0 if it does not, or if a slope is not finite.

    Where values cannot tell, it is -(g₀ + g₁)ᵀs/2, if they agree with that.
    """
    rounding, s, change = model.rounding, sample.moved, sample.change
    both_slopes = vectors.dot(at.free(vectors.add(at.gradient, 1, sample.gradient)), s)
    diagonal_sy = model.diagonal_sy(s)
    share = share_moved(s, at.x, at.start_sizes)
    # What cancels out of f is no constant, and so is no larger than the fall.
    cancelled = share * jnp.minimum(rounding.if_cancelled, ALLOWED * at.eps * at.fallen)
    hidden = rounding.along(diagonal_sy) + _OF_A_CHORD * diagonal_sy + cancelled
    by_slopes = -both_slopes / 2 - hidden
    agree = jnp.abs(change - both_slopes / 2) <= rounding.allowance
    is_clear = agree & (share <= _SHORT_CHORD) & (by_slopes > rounding.clear_in_slopes)
    fall = jnp.where(is_clear, by_slopes, 0)
    is_of_a_sum = (share <= _TINY_MOVE) & (-change < _LONG_SUM * rounding.in_values)
    is_of_a_sum &= jnp.abs(both_slopes) < -change / 2
    fall = jnp.where((-change > rounding.clear_fall) & ~is_of_a_sum, -change, fall)
    return jnp.where(jnp.isfinite(change + both_slopes), fall, 0)


def _rises_by_slopes(first: Array, last: Array, fall: Array) -> Array:
    """g₀ᵀs > fall/2, and g₁ᵀs is the same to a tenth: the gradient has the wrong sign."""
    return (first > fall / 2) & (jnp.abs(last - first) < first / 10)


def answer(at: Candidate, inquiry: Inquiry, record: Record) -> Answer:
    """An inquiry that is not done has no verdict."""
    found, rounding = inquiry.model.findings(at), inquiry.model.rounding
    is_escape = _is_escape(inquiry.deepest_fall, found, rounding)
    step = select(is_escape, inquiry.deepest_move, found.step)
    reduction = jnp.where(is_escape, inquiry.deepest_fall, found.predicted_reduction)
    has_gained = _has_gained(record, reduction, rounding)
    fruitless = jnp.where(has_gained, 0, record.fruitless + 1)
    is_minimum = ~is_escape & (found.is_minimum | (found.is_minimum_if_stalled & ~has_gained))
    # While there is more to gain, a minimum may yet lie further out.
    is_spent = is_minimum | ~has_gained | record.has_vanished | rounding.is_noisier_than_residuals
    is_spent |= reduction <= step_rtol(at.eps) * rounding.scale
    is_contradicted = is_escape & inquiry.is_contradicted
    kind = control.first_true(
        (~inquiry.is_done, Kind.GO_ON),
        (inquiry.is_running_off & is_spent, Kind.RUNNING_OFF),
        (is_minimum, Kind.MINIMUM),
        ((fruitless >= MOST_FRUITLESS) | is_contradicted, Kind.CANNOT_TELL),
        otherwise=Kind.GO_ON,
    )
    return Answer(
        kind=kind,
        step=step,
        predicted_reduction=reduction,
        is_escape=is_escape,
        is_whole=is_escape & ~inquiry.falls_further,
        is_disputed=is_contradicted
        | (inquiry.deepest_fall > _FAR_LOWER * rounding.clear_in_values),
        is_premature=_is_premature(at, step, reduction, inquiry.last_gain, rounding),
        fruitless=fruitless,
        findings=found,
    )


def _is_escape(fall: Array, found: Findings, rounding: Rounding) -> Array:
    """A probe fell by more than twice the predicted reduction, and by more than noise found since.

    What looks like noise may be only the coarseness of values, which the slopes do not share.
    """
    noise = jnp.minimum(rounding.noise, rounding.clear_in_slopes)
    hidden = CLEAR_FALL * (ALLOWED * rounding.in_slopes + 2 * noise)
    return fall > 2 * found.predicted_reduction + hidden


def _is_premature(
    at: Candidate, step: Vector, reduction: Array, last_gain: Array, rounding: Rounding
) -> Array:
    """The step is long or gains nothing, and the method's last gained at least a twentieth as much.

    That is so on the way down from a violent start. The Hessian there is soon out of date, and
    steps by it would throw unknowns far away.
    """
    is_sound = last_gain > _SOUND_GAIN * reduction + rounding.clear_in_values
    is_long = share_moved(step, at.x, at.start_sizes) > _LONG_STEP
    return is_sound & (is_long | (reduction <= 0))


def _has_gained(record: Record, reduction: Array, rounding: Rounding) -> Array:
    """Since the record, f has fallen beyond its rounding or the predicted reduction has shrunk."""
    has_shrunk = reduction < _CLEAR_SHRINK * record.predicted_reduction
    return (record.fallen > rounding.allowance) | has_shrunk
