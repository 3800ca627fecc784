"""The β rules: each is a small function of inner products."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Products(NamedTuple):
    """The inner products that a β rule may use.

    g is the current gradient; g₋ and d are the previous gradient and direction;
    y = g - g₋ and s = step · d. With a preconditioner, products of two gradients are taken
    through M⁻¹ and `dd` through M, so a rule needs no change.

    Attributes:
        gg: ‖g‖².
        gy: gᵀy.
        yy: ‖y‖².
        gd: gᵀd.
        dy: dᵀy.
        dd: ‖d‖².
        previous_gg: ‖g₋‖².
        previous_gd: g₋ᵀd.
        step: The last step length.
        misfit: |2(f₋ - f + gᵀs)/sᵀy - 1|, which is zero on a quadratic.
        previous_misfit: The same, one iteration ago.
    """

    gg: Array
    gy: Array
    yy: Array
    gd: Array
    dy: Array
    dd: Array
    previous_gg: Array
    previous_gd: Array
    step: Array
    misfit: Array
    previous_misfit: Array

    @property
    def overlap(self) -> Array:
        """gᵀg₋."""
        return self.gg - self.gy

    @property
    def gs(self) -> Array:
        """gᵀs."""
        return self.step * self.gd

    @property
    def sy(self) -> Array:
        """sᵀy."""
        return self.step * self.dy


Rule = Callable[[Products], Array]


def fletcher_reeves(p: Products) -> Array:
    return p.gg / p.previous_gg


def polak_ribiere(p: Products) -> Array:
    return jnp.maximum(p.gy / p.previous_gg, 0)


def hestenes_stiefel(p: Products) -> Array:
    return p.gy / p.dy


def dai_yuan(p: Products) -> Array:
    return p.gg / p.dy


def conjugate_descent(p: Products) -> Array:
    return -p.gg / p.previous_gd


def wei_yao_liu(p: Products) -> Array:
    return (p.gg - jnp.sqrt(p.gg / p.previous_gg) * p.overlap) / p.previous_gg


def dai_kou(p: Products) -> Array:
    return _truncated(p, p.yy / p.sy, 0.5)


def hager_zhang(p: Products) -> Array:
    return _truncated(p, 2 * p.yy / p.sy, 0.5)


def _dai_liao(p: Products, t: Array | float) -> Array:
    return (p.gy - t * p.gs) / p.dy


def _truncated(p: Products, t: Array | float, truncation: float) -> Array:
    return jnp.maximum(_dai_liao(p, t), truncation * p.gd / p.dd)


@dataclasses.dataclass(frozen=True)
class FixedDaiLiao:
    """Dai and Liao's rule with a constant t."""

    t: float
    truncation: float

    def __call__(self, p: Products) -> Array:
        return _truncated(p, self.t, self.truncation)


@dataclasses.dataclass(frozen=True)
class RegularisedDaiLiao:
    """Ni, Liu and Chen's rule: t from a cubic regularisation model."""

    quadratic_tol: float
    repeated_tol: float
    truncation: float

    def parameter(self, p: Products) -> Array:
        """The paper's t, arranged in ratios so that no power of f's scale can overflow."""
        least = p.yy / p.sy
        cosine_squared = (p.gy / p.gg) * (p.gy / p.yy)
        along_s = p.gs / p.sy
        across_s = 1 - along_s * p.gy / p.gg
        # q²/sᵀy, by eliminating the second row of H.
        q_squared = along_s**2 + across_s**2 * (p.gg / p.yy) / (1.5 - cosine_squared)
        sigma_q = 1.5 * p.misfit * jnp.sqrt(q_squared)
        sigma_z = 2 * sigma_q / (1 + jnp.sqrt(1 + 4 * sigma_q))
        repeated = jnp.maximum(p.misfit, p.previous_misfit) <= self.repeated_tol
        quadratic = (p.misfit <= self.quadratic_tol) | repeated
        return jnp.where(quadratic, least, jnp.clip(1 / (1 + sigma_z), least, 2 * least))

    def __call__(self, p: Products) -> Array:
        return _truncated(p, self.parameter(p), self.truncation)


@dataclasses.dataclass(frozen=True)
class ModifiedPRP:
    """Li and Yuan's rule."""

    damping: float

    def __call__(self, p: Products) -> Array:
        previous = jnp.sqrt(p.previous_gg)
        # Cauchy-Schwarz keeps the numerator from being negative, but for rounding.
        numerator = jnp.maximum(jnp.sqrt(p.gg) - p.overlap / previous, 0)
        return numerator / (previous + self.damping * jnp.abs(p.gd))


@dataclasses.dataclass(frozen=True)
class ModifiedFR:
    """Liu, Wang and Zheng's rule."""

    threshold: float

    def __call__(self, p: Products) -> Array:
        beta = jnp.maximum(p.gg - jnp.maximum(p.overlap, 0), 0) / p.previous_gg
        short = p.previous_gg >= self.threshold * jnp.sqrt(p.gg) * jnp.sqrt(p.dd)
        return jnp.where(short, beta, 0)


RULES: dict[str, Rule] = {
    "fletcher-reeves": fletcher_reeves,
    "polak-ribiere": polak_ribiere,
    "hestenes-stiefel": hestenes_stiefel,
    "dai-yuan": dai_yuan,
    "conjugate-descent": conjugate_descent,
    "wei-yao-liu": wei_yao_liu,
    "hager-zhang": hager_zhang,
    "dai-kou": dai_kou,
}
