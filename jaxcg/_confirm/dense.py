"""The model of a small problem: its whole Hessian, from the change y in the gradient over probes s.

There is a probe for each free unknown, made conjugate to those before it as in Gram and Schmidt's
process. So it measures only curvature that is new, at a length of its own. That resolves a narrow
valley even in float32, where differences along the axes would not.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import vectors
from jaxcg._arrays.patternless import patternless
from jaxcg._arrays.scalar_packing import together
from jaxcg._arrays.vectors import Vector, matmul, ravel, select, unravel
from jaxcg._confirm import newton_step, probe_length
from jaxcg._confirm.basis import Basis, indices
from jaxcg._confirm.candidate import Candidate, Findings, Sample, first_share, share_moved
from jaxcg._confirm.look import NEAR
from jaxcg._confirm.newton_step import NewtonStep
from jaxcg._confirm.probe_length import Outcome, Search, Shape
from jaxcg._confirm.reading import Reading, misfit
from jaxcg._confirm.rounding import CLEAR, Rounding, could_be_noise

# Three mixtures of the flat directions are tried, each followed by its second-order correction.
_MIXED_PROBES = 6
# They are this much longer than a probe that just shows in f, since a fall along a curve can be a
# small part of the rise along its tangent.
_MIXTURE_LENGTH = 3
# A fall in f over more than this share of an unknown is a well, and never taken for noise.
_LONG_MOVE = 0.1
# Finding the edge of a plateau is dear, and a hinge loss has one for every unknown.
_MOST_EDGES = 4
# A bound that cuts less than this share off a move has only met its rounding.
_CUT = 0.01


class Dense(NamedTuple):
    """The basis so far, and the probe under way."""

    basis: Basis
    mixture: Array  # the weights of the rows in the last mixed probe
    turn: Array  # the index of the probe under way; the mixed ones follow those of the unknowns
    search: Search
    rounding: Rounding
    has_flat_row: Array
    nonsmooth: Array
    is_within_probes: Array  # these two are as in `NewtonStep`
    has_long_parabola: Array

    @classmethod
    def begin(cls, at: Candidate) -> tuple["Dense", Vector]:
        moves, no, yes = ravel(at.first_moves()), jnp.array(False), jnp.array(True)
        model = cls(
            basis=Basis.of_axes(moves),
            mixture=jnp.zeros_like(moves),
            turn=_next_free(at, jnp.int32(0)),
            search=Search.first(jnp.zeros_like(at.magnitude)),
            rounding=at.first_rounding(),
            has_flat_row=no,
            nonsmooth=no,
            is_within_probes=yes,
            has_long_parabola=yes,
        )
        return model, model._roomier(at, jnp.where(indices(moves) == model.turn, moves, 0))

    @property
    def _size(self) -> int:
        return len(self.basis.rows)

    @property
    def is_done(self) -> Array:
        return self.turn >= self._size + jnp.where(self.has_flat_row, _MIXED_PROBES, 0)

    def diagonal_sy(self, move: Vector) -> Array:
        return jnp.sum((self.basis.diagonal_roots * ravel(move)) ** 2)

    def tell(self, at: Candidate, sample: Sample) -> tuple["Dense", Vector]:
        """Learn from a probe, and give the next."""
        s, asked = ravel(sample.moved), ravel(sample.asked)
        y = ravel(at.free(sample.gradient)) - ravel(at.free(at.gradient))
        couplings = matmul(self.basis.rows, y)
        # The part of s along the earlier parabolas. Taking it off is a second-order correction.
        overlaps = jnp.where(self.basis.is_quadratic, couplings, 0)
        known = matmul(overlaps, self.basis.rows)

        read = self._reading(at, sample, y, known, known_sy=jnp.sum(overlaps**2))
        model, outcome = self._after_try(at, read)
        known = jnp.where(read.is_finite, known, 0)
        # A probe that left the parabola says nothing true of its known part.
        known = jnp.where(outcome.is_too_long & (self.turn < self._size), 0, known)
        basis = self.basis.with_row(self.turn, outcome, s - known, y, couplings)
        second_order = jnp.sum((basis.diagonal_roots * ravel(at.x)) ** 2)
        rounding = model.rounding._replace(second_order=second_order)
        model = model._replace(basis=basis, rounding=rounding)

        model, weights = model._with_next_weights(couplings, at.eps)
        again = jnp.exp(outcome.growth) * (asked - known)
        # A probe that is meant to reach zero must not miss it, however far out the unknown is.
        x = ravel(at.x)
        again = jnp.where(jnp.abs(x + again) <= CLEAR * at.eps * jnp.abs(x), -x, again)
        move = jnp.where(outcome.is_done, matmul(weights, basis.rows), again)
        move = jnp.where(model._is_correcting, asked - known, move)
        return model, model._roomier(at, move)

    def _reading(
        self, at: Candidate, sample: Sample, y: Array, known: Array, known_sy: Array
    ) -> Reading:
        g, s = ravel(at.free(at.gradient)), ravel(sample.moved)
        terms = g * s, s * y, g * (s - known), (self.basis.diagonal_roots * s) ** 2
        slope, sy, new_slope, diagonal_sy = jnp.sum(_stacked(terms), 1)
        jump = misfit(sample.change, slope, sy)
        moved = share_moved(sample.moved, at.x, at.start_sizes)
        is_well = (sample.change < 0) & (moved > _LONG_MOVE)
        return Reading(
            change=sample.change,
            slope=slope,
            sy=sy,
            known_sy=known_sy,
            new_slope=jnp.abs(new_slope),
            diagonal_sy=diagonal_sy,
            share_moved=moved,
            is_clipped=_is_clipped(at, sample.asked),
            could_be_noise=could_be_noise(jump, at.magnitude, at.fallen, moved) & ~is_well,
        )

    def _after_try(self, at: Candidate, read: Reading) -> tuple["Dense", Outcome]:
        """The scalars after this try. A mixed probe has one try, and adds nothing to the model."""
        search, rounding, outcome = probe_length.after_try(self.search, self.rounding, read, at.eps)
        is_own = self.turn < self._size
        outcome = outcome._replace(
            is_done=outcome.is_done | ~is_own,
            shape=jnp.where(is_own, outcome.shape, int(Shape.LEVEL)),
        )
        goes_beyond = (outcome.shape >= int(Shape.VALLEY)) & (read.new_slope > outcome.sy)
        seeks_edge = jnp.sum(self.basis.walls) < _MOST_EDGES
        scalars = {
            "turn": _next_free(at, self.turn + outcome.is_done.astype(jnp.int32)),
            "search": select(
                outcome.is_done, Search.first(jnp.zeros_like(read.sy), seeks_edge), search
            ),
            "rounding": select(is_own, rounding, self.rounding),
            "has_flat_row": self.has_flat_row | (is_own & outcome.is_done & ~outcome.is_quadratic),
            "nonsmooth": self.nonsmooth | (is_own & outcome.nonsmooth),
            "is_within_probes": self.is_within_probes & ~goes_beyond,
            "has_long_parabola": self.has_long_parabola & ~(is_own & outcome.was_bracketed),
        }
        scalars, outcome = together((scalars, outcome))
        return self._replace(**scalars), outcome  # type: ignore[arg-type]

    @property
    def _is_correcting(self) -> Array:
        mixed_made = self.turn - self._size
        return (mixed_made > 0) & (mixed_made % 2 == 1)

    def _with_next_weights(self, couplings: Array, eps: float) -> tuple["Dense", Array]:
        """The weights of the rows in the next probe.

        Along flat rows f may fall only on one side, or only where several move together. So they
        are mixed with no pattern, and each mixture is followed by one that is turned downhill.
        """
        count, visible = self._size, _MIXTURE_LENGTH * jnp.sqrt(self.rounding.clear_in_slopes)
        lengths = jnp.where(self.basis.is_measured, visible, 1)
        lengths = jnp.where(self.basis.is_quadratic, 0, lengths)
        slopes = lengths * couplings
        turned = self.mixture - 2 * slopes / jnp.max(jnp.abs(slopes))
        # If f took no notice at all, the next goes away from zero, and two such reach 30% of x.
        away = -jnp.abs(self.mixture) * (NEAR / first_share(eps)) ** 0.5
        turned = jnp.where(jnp.any(slopes != 0), turned, away)
        turned = jnp.where(jnp.isfinite(turned), turned, -self.mixture)
        mixture = jnp.where(self.turn > count, turned, patternless((couplings,), self.turn)[0])
        mixture = jnp.where(self._is_correcting, self.mixture, mixture)
        own = (indices(couplings) == self.turn).astype(mixture.dtype)
        return self._replace(mixture=mixture), jnp.where(self.turn < count, own, lengths * mixture)

    def _roomier(self, at: Candidate, move: Array) -> Vector:
        """The move, or its opposite if the box cuts less off that."""
        if at.box is not None:
            lower, x, upper = map(ravel, (at.box.lower, at.x, at.box.upper))
            # The move of the probe's own unknown counts for more than all the rest.
            weights = jnp.where(indices(x) == self.turn, x.size**2, 1).astype(x.dtype)

            def cut_off(move: Array) -> Array:
                cut = x + move - jnp.clip(x + move, lower, upper)
                shares = jnp.where(jnp.abs(cut) > _CUT * jnp.abs(move), cut / move, 0)
                return jnp.sum(weights * shares**2)

            move = jnp.where(cut_off(-move) < cut_off(move), -move, move)
        return unravel(move, at.gradient)

    def flattest_direction(self, at: Candidate) -> tuple[Vector, Array]:
        return self.basis.flattest_direction(at, self.rounding)

    def findings(self, at: Candidate) -> Findings:
        (heading, is_used), rounding = self.basis.heading(at), self.rounding
        step = matmul(heading, self.basis.rows)
        variances = jnp.sum(jnp.where(self.basis.is_measured[:, None], self.basis.rows, 0) ** 2, 0)
        sizes = jnp.abs(ravel(at.x)) + self.basis.least_sizes(at, rounding)
        newton = NewtonStep(
            predicted_reduction=jnp.sum(heading**2) / 2,
            share_moved=jnp.max(jnp.abs(step) / sizes),
            noise_spread=jnp.max(jnp.sqrt(2 * rounding.noise * variances) / ravel(at.sizes)),
            valley_gain=self.basis.valley_gain(at),
            is_within_probes=self.is_within_probes,
            has_long_parabola=self.has_long_parabola,
        )
        is_smooth = ~self.nonsmooth
        explains_misfits = self.has_long_parabola | newton_step.is_lost_in_rounding(
            newton, rounding
        )
        factor = self.basis.factor(is_used, rounding)
        return Findings(
            step=unravel(step, at.gradient),
            predicted_reduction=newton.predicted_reduction,
            is_minimum=is_smooth & newton_step.is_negligible(newton, rounding, at.eps),
            is_minimum_if_stalled=is_smooth & newton_step.is_out_of_reach(newton, rounding),
            noise=jnp.where(is_smooth & explains_misfits, rounding.true_noise, 0),
            sizes=unravel(jnp.max(jnp.abs(factor), axis=0), at.gradient),
            factor=factor,
            heading=heading,
        )


def _stacked(arrays: tuple[Array, ...]) -> Array:
    """`stack`, in a form that XLA makes one kernel of."""
    stacked = jax.lax.broadcast(arrays[0], (len(arrays),))
    for index, array in enumerate(arrays[1:], 1):
        stacked = jnp.where(indices(stacked)[:, None] == index, array[None], stacked)
    return stacked


def _is_clipped(at: Candidate, asked: Vector) -> Array | bool:
    if at.box is None:
        return False
    stopped = at.box.blocking(vectors.add(at.x, 1, asked), asked)
    return jnp.any((ravel(stopped) != 0) & (ravel(asked) != 0))


def _next_free(at: Candidate, index: Array) -> Array:
    """The first probe from `index` on that is not of a held unknown."""
    if at.box is None:
        return index
    held = ravel(at.box.holding(at.x, at.gradient)) != 0
    turns = indices(held)
    return jnp.maximum(jnp.min(jnp.where((turns >= index) & ~held, turns, len(held))), index)
