"""The four methods with their papers' exact settings.

The plain factories are the same methods with defaults that measure better. A paper's stopping
rule is not part of its method: pass the one given here to `minimize`.
"""

import dataclasses

from jaxcg._methods import factories
from jaxcg._methods.directions.newton import NewtonSpectral
from jaxcg._methods.factories import Method
from jaxcg._methods.searches.backtracking import backtracking
from jaxcg._methods.searches.wolfe import improved_wolfe, strong_wolfe, weak_wolfe

__all__ = ["dai_liao", "modified_fr", "modified_prp", "newton_spectral"]


def dai_liao() -> Method:
    """Ni, Liu and Chen (2024). They stop at `gtol=1e-6, maxiter=200_000`."""
    return factories.dai_liao(rescale=False, line_search=improved_wolfe(rounding_slack=False))


def newton_spectral(*, memory: int = 10, spectral_step: str = "short") -> Method:
    """Song and Yu (2020). They stop at `gtol=1e-8, norm=2, maxiter=500`.

    Args:
        memory: M; their table has 1, 2, 5 and 10.
        spectral_step: "short" or "long"; the paper gives both and does not say which it used.
    """
    search = backtracking(memory=memory, slope_rtol=0.4, shrink=0.55, rounding_slack=False)
    direction = factories.newton_spectral(
        adaptive=False, convexify=False, hessian="dense", spectral_step=spectral_step
    ).direction
    assert isinstance(direction, NewtonSpectral)
    spectral = dataclasses.replace(direction.spectral, bound=1e-10)
    return Method(dataclasses.replace(direction, spectral=spectral), search, rescale=False)


def modified_prp() -> Method:
    """Li and Yuan (2016). They stop at `gtol=1e-5, maxiter=10_000`."""
    method = factories.modified_prp(line_search=weak_wolfe(curv_rtol=0.1, rounding_slack=False))
    return dataclasses.replace(method, rescale=False)


def modified_fr(*, threshold: float = 0.005) -> Method:
    """Liu, Wang and Zheng (2008). They stop at `gtol=1e-6, norm=2, maxiter=9_999`.

    Args:
        threshold: u; their table has 0.005 and 0.25.
    """
    method = factories.modified_fr(
        threshold=threshold, line_search=strong_wolfe(rounding_slack=False)
    )
    return dataclasses.replace(method, rescale=False)
