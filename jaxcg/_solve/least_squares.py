"""`least_squares`, and `sparsity` for its Jacobian."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import scipy

from jaxcg._arrays import placement
from jaxcg._checks import check_function, refuse_unknown
from jaxcg._derivatives.linear_solve import Implicit
from jaxcg._loop.result import Result, with_precision_named
from jaxcg._solve import squares_calls
from jaxcg._solve.bounds import Box
from jaxcg._solve.inputs import clean_arguments
from jaxcg._solve.options import set_up
from jaxcg._solve.plain_calls import Call
from jaxcg._squares import given, losses
from jaxcg._squares.tracing import traced

_DEFAULT_MAXITER = 2000


def least_squares(
    residuals: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    loss: str = "linear",
    f_scale: float = 1.0,
    jac: Callable[..., Any] | None = None,
    jac_sparsity: Any = None,
    has_aux: bool = False,
    maxiter: int | None = None,
    history: bool | str = False,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
    derivative: Implicit | None = None,
    **unknown: Any,
) -> Result:
    """Find a local minimum of a sum of squares, or solve a system of equations.

    It uses Levenberg–Marquardt, needs no tolerance, and works under `jit`, `vmap` and `grad`.

    Args:
        residuals: `residuals(x, *args)`, an array or any pytree of arrays, real or complex.
        x0: The start, likewise.
        args: As in `minimize`, and so are `bounds`, `history`, `callback`, `progress` and
            `derivative`.
        loss: "linear" or, to lessen the pull of outliers, SciPy's "soft_l1", "huber", "cauchy"
            or "arctan".
        f_scale: With such a loss, the size above which a residual counts as an outlier.
        jac: None for JAX's own, or `jac(x, *args)`: a matrix with a row for each residual, or
            what `jax.jacfwd(residuals)` gives. The matrix may be sparse, such as a BCOO.
        jac_sparsity: For a large Jacobian, a matrix that is nonzero where that may be: dense,
            SciPy's, a BCOO, or from `sparsity`. A plain call finds it by itself. With it, a
            traced call has SciPy factor the Jacobian on the host.
        has_aux: Whether `residuals` returns (residuals, aux).
        maxiter: The most iterations; by default 2,000.

    Returns:
        A `Result`. Its `fun` is half the sum of squares, or of the loss, and its `jac` the
        gradient of that. It also has the `residuals`, and whether x `is_root` of them.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> result = jaxcg.least_squares(lambda x: [x[0] * x[1] - 6, x[0] + x[1] - 5], [0, 1])
        >>> print(result.is_root, result.x.round())
        True [2. 3.]
    """
    refuse_unknown(unknown, "least_squares")
    _check_residuals(residuals)
    check_function("jac", jac, "jac(x, *args), or None for JAX's own")
    loss, f_scale = losses.checked(loss, f_scale)
    if isinstance(bounds, list | tuple) and not isinstance(bounds, Box) and len(bounds) == 2:
        raise TypeError(
            "`bounds` could be (lower, upper) or two (min, max) pairs. Write "
            "bounds=jaxcg.Box(lower, upper)."
        )
    setup = set_up(
        residuals,
        bounds=bounds,
        maxiter=_DEFAULT_MAXITER if maxiter is None else maxiter,
        history=history,
        callback=callback,
        progress=progress,
        derivative=derivative,
    )
    x0 = setup.start(x0)
    options = jac, bool(has_aux), loss, f_scale
    program, operands = traced(residuals, x0, clean_arguments(args), *options)
    call = Call(program, setup.settings, operands, setup.limits(x0))
    if jac_sparsity is not None:
        m = program.objective.shapes.aux.weighted.size
        jac_sparsity = given.pattern(jac_sparsity, program.layout, m)
    result = squares_calls.solve(call, x0, is_robust=loss != "linear", entries=jac_sparsity)
    return with_precision_named(result, program.reduced_precision)


def sparsity(
    residuals: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    has_aux: bool = False,
) -> scipy.sparse.csr_array:
    """Where the Jacobian of the residuals has entries, close to `x0`.

    Call it outside `jit`, and pass its result as `jac_sparsity` to a `least_squares` inside. The
    arguments are as there.

    Returns:
        Booleans, with a row for each residual and a column for each unknown, both in the order of
        `jax.flatten_util.ravel_pytree`.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> print(jaxcg.sparsity(jnp.diff, jnp.zeros(3)).toarray().astype(int))
        [[1 1 0]
         [0 1 1]]
    """
    _check_residuals(residuals)
    setup = set_up(residuals, bounds=bounds)
    x0 = setup.start(x0)
    program, operands = traced(residuals, x0, clean_arguments(args), None, bool(has_aux))
    call = Call(program, setup.settings, operands, setup.limits(x0))
    if not placement.is_plain((operands, call.limits, x0)):
        raise TypeError(
            "`sparsity` needs values. Call it outside `jit`, `vmap`, `grad` and any mesh."
        )
    found = squares_calls.lineariser_for(call, x0, False, None).find_pattern()
    if found is None:
        raise ValueError(
            "The Jacobian of `residuals` is not sparse: its rows have too many entries. "
            "Leave out `jac_sparsity`."
        )
    return found[:, given.places(program.layout)]


def _check_residuals(residuals: Any) -> None:
    if not callable(residuals):
        kind = type(residuals).__name__
        raise TypeError(f"`residuals` is a {kind}; pass a function residuals(x, *args).")
