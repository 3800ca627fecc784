"""Methods: a direction with a line search, by factory or by name."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

from chex import ArrayTree

from jaxcg._checks import check_choice, check_count, check_function, check_range
from jaxcg._methods.directions import beta as rules
from jaxcg._methods.directions.base import Direction
from jaxcg._methods.directions.bfgs import BFGS
from jaxcg._methods.directions.conjugate import ConjugateGradient
from jaxcg._methods.directions.lbfgs import LBFGS
from jaxcg._methods.directions.newton import NewtonSpectral
from jaxcg._methods.directions.scaling import Scaling
from jaxcg._methods.directions.spectral import Spectral
from jaxcg._methods.directions.ssbroyden import SelfScaledBroyden
from jaxcg._methods.searches.backtracking import backtracking
from jaxcg._methods.searches.base import LineSearch
from jaxcg._methods.searches.wolfe import improved_wolfe, strong_wolfe, weak_wolfe

Preconditioner = Callable[[ArrayTree], ArrayTree]

AUTO = "auto"


@dataclasses.dataclass(frozen=True)
class Method:
    """An immutable choice of direction and line search, as the factories return it.

    Methods with equal options are equal, and share one compiled program.
    """

    direction: Direction
    line_search: LineSearch
    preconditioner: Preconditioner | None = None
    rescale: bool = True  # whether unknowns that differ widely in size are evened out

    def __post_init__(self) -> None:
        if not isinstance(self.line_search, LineSearch):
            raise TypeError(
                f"`line_search` is {self.line_search!r}; pass jaxcg.strong_wolfe(), "
                "weak_wolfe(), improved_wolfe() or backtracking()."
            )
        check_function("preconditioner", self.preconditioner, "that applies M⁻¹ to a gradient")


def _given_or_learned(
    preconditioner: Any, held: bool = True
) -> tuple[Preconditioner | None, Scaling | None]:
    if not isinstance(preconditioner, str):
        return preconditioner, None
    check_choice("preconditioner", preconditioner, ["kronecker"])
    return None, Scaling(held=held)


def conjugate_gradient(
    beta: str | rules.Rule,
    *,
    adaptive_restart: bool = False,
    line_search: LineSearch | None = None,
    preconditioner: Preconditioner | str | None = None,
) -> Method:
    """Conjugate gradients, d = -g + β·d₋, with any rule for β.

    A direction that is not finite or not downhill is replaced by -g.

    Args:
        beta: A function from `Products` to β, or the name of a classical rule.
        adaptive_restart: Also restart after 6n iterations, and when f turns quadratic.
        line_search: By default `strong_wolfe()`.
        preconditioner: A function that applies a fixed, symmetric positive definite M⁻¹ to a
            pytree like `x0`; or "kronecker", to learn one that suits the weights of a network.
    """
    rule = beta if callable(beta) else rules.RULES[check_choice("beta", beta, rules.RULES)]
    rule = check_function("beta", rule, "of Products")
    own, kronecker = _given_or_learned(preconditioner)
    direction = ConjugateGradient(rule, bool(adaptive_restart), kronecker=kronecker)
    return Method(direction, line_search or strong_wolfe(), own)


def dai_liao(
    *,
    t: float | None = None,
    truncation: float = 0.5,
    quadratic_tol: float = 1e-4,
    repeated_tol: float = 1.08,
    rescale: bool = True,
    line_search: LineSearch | None = None,
    preconditioner: Preconditioner | str | None = None,
) -> Method:
    """Dai–Liao conjugate gradients with t from a cubic regularisation model.

    Args:
        t: A fixed t ≥ 0 in place of the model's.
        truncation: η in [0, 1): β is at least η·gᵀd₋/‖d₋‖².
        quadratic_tol: c₁. With a misfit θ up to this, f counts as quadratic and t = ‖y‖²/sᵀy.
        repeated_tol: c₂, the same for two misfits in a row.
        rescale: Skip the periodic restart while f stays quadratic and, up to n = 1,000 and
            without a `preconditioner`, learn a diagonal one every 10n iterations.
        line_search: By default `improved_wolfe()`.
        preconditioner: As in `conjugate_gradient`.
    """
    truncation = check_range("truncation", truncation, 0, 1, "[)")
    rule: rules.Rule = rules.RegularisedDaiLiao(
        check_range("quadratic_tol", quadratic_tol, 0, float("inf")),
        check_range("repeated_tol", repeated_tol, 0, float("inf")),
        truncation,
    )
    if t is not None:
        rule = rules.FixedDaiLiao(check_range("t", t, 0, float("inf"), "[)"), truncation)
    own, kronecker = _given_or_learned(preconditioner)
    direction = ConjugateGradient(rule, True, bool(rescale), kronecker)
    return Method(direction, line_search or improved_wolfe(), own, bool(rescale))


def modified_prp(
    *,
    damping: float = 3.0,
    line_search: LineSearch | None = None,
    preconditioner: Preconditioner | str | None = None,
) -> Method:
    """Li and Yuan's β = (‖g₋‖‖g‖ - gᵀg₋) / (‖g₋‖² + μ‖g₋‖·|gᵀd₋|).

    Args:
        damping: μ ≥ 0.
        line_search: By default `weak_wolfe(curv_rtol=0.1)`.
        preconditioner: As in `conjugate_gradient`.
    """
    rule = rules.ModifiedPRP(check_range("damping", damping, 0, float("inf"), "[)"))
    search = line_search or weak_wolfe(curv_rtol=0.1)
    return conjugate_gradient(rule, line_search=search, preconditioner=preconditioner)


def modified_fr(
    *,
    threshold: float = 0.005,
    line_search: LineSearch | None = None,
    preconditioner: Preconditioner | str | None = None,
) -> Method:
    """Liu, Wang and Zheng's β = max(0, β_FR + min(0, -gᵀg₋/‖g₋‖²)).

    Args:
        threshold: u > 0: β is 0 unless ‖g₋‖² ≥ u‖g‖‖d₋‖.
        line_search: By default `strong_wolfe()`.
        preconditioner: As in `conjugate_gradient`.
    """
    rule = rules.ModifiedFR(check_range("threshold", threshold, 0, float("inf"), "()"))
    return conjugate_gradient(rule, line_search=line_search, preconditioner=preconditioner)


def newton_spectral(
    *,
    weight: float = 0.618,
    adaptive: bool = True,
    convexify: bool = True,
    hessian: str = "auto",
    spectral_step: str = "short",
    line_search: LineSearch | None = None,
    preconditioner: Preconditioner | None = None,
) -> Method:
    """Song and Yu's d = t·d_N + (1 - t)(-λg), from Newton's and the spectral direction.

    Args:
        weight: t, in [0, 1].
        adaptive: Let t rise to 1, which makes convergence superlinear.
        convexify: Make a dense Hessian positive definite, instead of dropping Newton's
            direction when it points uphill.
        hessian: "dense", "products" (truncated CG, no matrix), or "auto": dense up to
            n = 200 if there is no `preconditioner`.
        spectral_step: λ is "short", sᵀy/‖y‖², or "long", ‖s‖²/sᵀy.
        line_search: By default `weak_wolfe(slope_rtol=1e-4)`.
        preconditioner: A function for truncated CG, as in `conjugate_gradient`.
    """
    direction = NewtonSpectral(
        _spectral_direction("spectral_step", spectral_step),
        check_range("weight", weight, 0, 1),
        bool(adaptive),
        check_choice("hessian", hessian, ["auto", "dense", "products"]),
        bool(convexify),
    )
    return Method(direction, line_search or weak_wolfe(slope_rtol=1e-4), preconditioner)


def spectral(*, step: str = "short", line_search: LineSearch | None = None) -> Method:
    """Barzilai and Borwein's gradient method, d = -λg.

    Args:
        step: λ is "short", sᵀy/‖y‖², or "long", ‖s‖²/sᵀy.
        line_search: By default `backtracking()`.
    """
    return Method(_spectral_direction("step", step), line_search or backtracking())


def _spectral_direction(name: str, step: str) -> Spectral:
    return Spectral(long=check_choice(name, step, ["short", "long"]) == "long")


def lbfgs(
    *,
    memory: int = 10,
    rescale: bool = True,
    line_search: LineSearch | None = None,
    preconditioner: Preconditioner | str | None = None,
) -> Method:
    """Limited-memory BFGS.

    Args:
        memory: How many pairs (s, y) to keep; each takes two vectors.
        rescale: Without a `preconditioner`, learn a diagonal initial matrix from the recent
            steps. It takes two more vectors.
        line_search: By default `weak_wolfe()`.
        preconditioner: The initial inverse Hessian up to a factor, as in `conjugate_gradient`.
    """
    own, kronecker = _given_or_learned(preconditioner, held=False)
    learns = kronecker is not None or (bool(rescale) and own is None)
    direction = LBFGS(check_count("memory", memory, 1), learns, kronecker=kronecker)
    return Method(direction, line_search or weak_wolfe(), own, bool(rescale))


def bfgs(*, line_search: LineSearch | None = None) -> Method:
    """Self-scaling BFGS with a dense n x n matrix.

    Args:
        line_search: By default `weak_wolfe()`.
    """
    return Method(BFGS(), line_search or weak_wolfe())


def ssbroyden(*, line_search: LineSearch | None = None) -> Method:
    """The self-scaled Broyden method, with a dense n x n matrix.

    It suits long float64 solves of a few thousand unknowns, such as physics-informed networks.

    Args:
        line_search: By default `strong_wolfe(slope_rtol=1e-4, curv_rtol=0.9)`.
    """
    return Method(SelfScaledBroyden(), line_search or strong_wolfe(slope_rtol=1e-4, curv_rtol=0.9))


FACTORIES: dict[str, Callable[[], Method]] = {
    "dai-liao": dai_liao,
    "newton-spectral": newton_spectral,
    "modified-prp": modified_prp,
    "modified-fr": modified_fr,
    "lbfgs": lbfgs,
    "bfgs": bfgs,
    "ssbroyden": ssbroyden,
    "spectral": spectral,
    **{name: functools.partial(conjugate_gradient, name) for name in rules.RULES},
    # These two were designed with the improved search and the adaptive restart.
    **{
        name: functools.partial(
            conjugate_gradient, name, adaptive_restart=True, line_search=improved_wolfe()
        )
        for name in ("hager-zhang", "dai-kou")
    },
}
_ALIASES = {"CG": "polak-ribiere", "L-BFGS-B": "lbfgs", "Newton-CG": "newton-spectral"}  # SciPy's


def look_up(method: Any) -> Method | None:
    """The method that an argument stands for; None for "auto", which needs the problem."""
    if isinstance(method, Method):
        return method
    if callable(method):
        raise TypeError(
            "`method` is a function. Call a factory, as in method=jaxcg.dai_liao(), or wrap a "
            "β rule, as in method=jaxcg.conjugate_gradient(rule)."
        )
    name = check_choice("method", method, [AUTO, *FACTORIES, *_ALIASES])
    return None if name == AUTO else FACTORIES[_ALIASES.get(name, name)]()
