"""Conjugate gradient directions, d = -g + β·d₋, for any β rule."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import vectors
from jaxcg._arrays.layout import Layout
from jaxcg._arrays.vectors import LinearMap, Vector
from jaxcg._methods.directions import diagonal
from jaxcg._methods.directions.base import Direction, Move, Proposal, Site
from jaxcg._methods.directions.beta import Products, Rule
from jaxcg._methods.directions.scaling import Scaling

_QUADRATIC_RTOL = 1e-3  # ξ
_MIN_QUADRATIC = 3  # MinQuad
_MAX_CYCLES = 6  # MaxRestart / n
# A solve that has run for this many times n iterations is most often fighting bad scaling.
_CYCLES_PER_REFRESH = 10
# Larger problems would rarely live to see a refresh, and would pay three vectors for it.
_MOST_RESCALED = 1000


class Rescaling(NamedTuple):
    """The diagonal in use, which must stay fixed between restarts, and the sums for the next."""

    weights: Vector
    squares: diagonal.Squares


class ConjugateMemory(NamedTuple):
    """What the next β needs of this iteration."""

    gg: Array
    dd: Array
    misfit: Array
    since_restart: Array
    quadratic_run: Array
    rescaling: Any  # a `Rescaling`, what the Kronecker scaling has learned, or None


@dataclasses.dataclass(frozen=True)
class ConjugateGradient(Direction):
    """A β rule, with a restart along -g wherever it would not lead downhill."""

    rule: Rule
    adaptive_restart: bool = False
    rescale: bool = False
    kronecker: Scaling | None = None

    def fitted(self, layout: Layout, like: Vector, work: float) -> Direction:
        kronecker = self.kronecker and self.kronecker.fitted(layout, like, work)
        return dataclasses.replace(self, kronecker=kronecker)

    def init(self, like: Vector) -> ConjugateMemory:
        zero, count = jnp.zeros((), vectors.scalar_dtype(like)), jnp.int32(0)
        rescale = self.rescale and vectors.size(like) <= _MOST_RESCALED
        scaling = _unscaled(like) if rescale else None
        if self.kronecker is not None:
            scaling = self.kronecker.init(like)
        return ConjugateMemory(zero, zero, zero, count, count, scaling)

    def propose(self, memory: ConjugateMemory, move: Move, site: Site) -> Proposal:
        restart, scaling = site.restart, memory.rescaling
        preconditioned = site.has_preconditioner
        if scaling is not None and preconditioned is not True:
            forgets, given = site.forgets | preconditioned, site.precondition
            if self.kronecker is None:
                scaling, refreshed = _learn_scales(scaling, move, forgets)
                learned: LinearMap = functools.partial(vectors.times, scaling.weights)
            else:
                part, pair = self.kronecker, move.normalised(move.sy > 0)
                scaling = part.learn(scaling, *pair, forgets, site.on_bounds is not None)
                learned, refreshed = part.map(scaling), part.is_fresh(scaling)
            restart |= refreshed
            # One of the two is the identity.
            site = site._replace(preconditioner=lambda vector: learned(given(vector)))

        # How far the change in f is from a parabola's, beyond what rounding explains.
        parabola = 0.5 * move.step * (move.slope_before + move.slope_after)
        error = jnp.abs(move.change - parabola)
        error = jnp.where(error <= move.noise, 0, error)
        since_restart = memory.since_restart + 1
        quadratic = error <= _QUADRATIC_RTOL * jnp.abs(parabola)
        quadratic_run = jnp.where(quadratic, memory.quadratic_run + 1, 0)
        if self.adaptive_restart:
            mixed = quadratic_run != since_restart
            overdue = since_restart >= min(_MAX_CYCLES * vectors.size(site.gradient), 2**31 - 1)
            # On an ill-conditioned quadratic a restart only throws the Krylov space away.
            restart |= (overdue & mixed) if self.rescale else overdue
            restart |= (quadratic_run == _MIN_QUADRATIC) & mixed

        ascent = site.precondition(site.gradient)
        p = _products(memory, move, site, ascent, misfit=2 * error / move.sy)
        beta = checked_beta(self.rule(p), p)
        slope = beta * p.gd - p.gg
        dd = p.gg + beta * (beta * p.dd - 2 * p.gd)
        # Written so that a NaN restarts too.
        restart |= ~((slope < -(vectors.coarsest_eps(ascent) ** 0.5) * p.gg) & jnp.isfinite(dd))

        carried = vectors.select(
            restart, vectors.zeros_like(ascent), vectors.scale(beta, move.direction)
        )
        memory = ConjugateMemory(
            p.gg,
            jnp.where(restart, p.gg, dd),
            jnp.where(site.restart | ~jnp.isfinite(p.misfit), jnp.finfo(p.gg.dtype).max, p.misfit),
            jnp.where(restart, 0, since_restart),
            jnp.where(restart, 0, quadratic_run),
            scaling,
        )
        direction = vectors.subtract(carried, ascent)
        return Proposal(direction, jnp.where(restart, -p.gg, slope), False, memory)


def _unscaled(like: Vector) -> Rescaling:
    ones = vectors.entrywise(lambda zero: zero + 1, vectors.zeros_like(like))
    return Rescaling(ones, diagonal.init(like))


def _learn_scales(scaling: Rescaling, move: Move, restart: Array) -> tuple[Rescaling, Array]:
    """The rescaling after this move, and whether its diagonal changed."""
    squares = Scaling().learn(scaling.squares, *move.normalised(move.sy > 0), restart, False)
    period = _CYCLES_PER_REFRESH * max(vectors.size(move.direction), 4)
    due = ~restart & (squares.age % period == 0)
    weights = diagonal.weights(squares)
    # The least entry is 1, so descent bounds in the scaled norm hold in the plain one too.
    inverses = vectors.to_real(vectors.entrywise(jnp.reciprocal, weights))
    weights = vectors.scale(vectors.max_norm(inverses), weights)
    kept = vectors.select(restart, _unscaled(move.direction).weights, scaling.weights)
    return Rescaling(vectors.select(due, weights, kept), squares), due


def _products(
    memory: ConjugateMemory, move: Move, site: Site, ascent: Vector, misfit: Array
) -> Products:
    y = move.gradient_change
    gg, gy = vectors.dot(ascent, site.gradient), vectors.dot(ascent, y)
    if site.same_loss:
        # Two passes over memory saved, and a second use of the preconditioner. The floor
        # is Cauchy-Schwarz's, on which the descent bounds rest.
        gd, yy = move.slope_after, jnp.maximum(2 * gy - gg + memory.gg, gy * (gy / gg))
    else:
        gd, yy = vectors.dot(site.gradient, move.direction), vectors.dot(y, site.precondition(y))
    return Products(
        gg=gg,
        gy=gy,
        yy=yy,
        gd=gd,
        dy=move.dy,
        dd=memory.dd,
        previous_gg=memory.gg,
        previous_gd=move.slope_before,
        step=move.step,
        misfit=misfit,
        previous_misfit=memory.misfit,
    )


def checked_beta(beta: object, p: Products) -> Array:
    if not jnp.isscalar(beta) or jnp.iscomplexobj(beta):
        raise TypeError(f"`beta` returned {beta!r}; make the rule return one real number.")
    return jnp.asarray(beta).astype(p.gg.dtype)
