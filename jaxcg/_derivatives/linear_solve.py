"""The linear solve with the Hessian that derivatives need."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.sparse.linalg import cg

from jaxcg._arrays import dense, vectors
from jaxcg._arrays.vectors import LinearMap, Vector
from jaxcg._checks import check_count, check_function, check_range

_MAX_DENSE_SIZE = 50

Matvec = Callable[[Array], Array]
LinearSolver = Callable[[Matvec, Array], Array]


@dataclasses.dataclass(frozen=True)
class Implicit:
    """How derivatives of a solve are computed; pass one as `derivative=`.

    With neither `rtol` nor `maxiter`, problems of up to 50 unknowns use a dense
    pseudo-inverse. All others use conjugate gradients with the method's preconditioner.

    Attributes:
        rtol: The relative residual that conjugate gradients aim for; by default eps^¾.
        maxiter: Their iteration limit; by default 10n.
        solve: A linear solver of your own, `solve(matvec, b) -> x` over flat real
            arrays. The matrix is symmetric.
        approximate: Return a derivative, instead of NaN, even if the minimisation or the
            linear solve did not converge.
    """

    _: dataclasses.KW_ONLY
    rtol: float | None = None
    maxiter: int | None = None
    solve: LinearSolver | None = None
    approximate: bool = False

    def __post_init__(self) -> None:
        if self.rtol is not None:
            object.__setattr__(self, "rtol", check_range("rtol", self.rtol, 0, 1, "[)"))
        if self.maxiter is not None:
            object.__setattr__(self, "maxiter", check_count("maxiter", self.maxiter, 1))
        object.__setattr__(self, "solve", check_function("solve", self.solve, "solve(matvec, b)"))


def solve_hessian(
    options: Implicit, hessian: LinearMap, preconditioner: LinearMap | None, right: Vector
) -> Vector:
    """H⁻¹·right, differentiable and transposable; NaN if the residual stays large."""
    like = vectors.zeros_like(jax.lax.stop_gradient(right))

    # One flat array, since JAX cannot transpose a solve in which only some leaves vary.
    def flat(apply: LinearMap) -> Matvec:
        return lambda v: vectors.ravel(apply(vectors.unravel(v, like)))

    eps = vectors.coarsest_eps(right)
    rtol = eps**0.75 if options.rtol is None else options.rtol
    untuned = options.rtol is None and options.maxiter is None

    def solve(matvec: Matvec, b: Array) -> Array:
        # Squares of a very large or small right-hand side would leave the range of floats.
        size = jnp.max(jnp.abs(b))
        b = b / jnp.where(size > 0, size, 1)
        if options.solve is not None:
            x = options.solve(matvec, b)
        elif untuned and b.size <= _MAX_DENSE_SIZE:
            x = _pseudo_inverse(matvec, b)
        else:
            inverse = None if preconditioner is None else flat(preconditioner)
            x, _ = cg(matvec, b, tol=rtol, maxiter=options.maxiter, M=inverse)
        if options.approximate:
            return size * x
        accepted = max(2 * rtol, 10 * eps**0.5)
        solved = jnp.linalg.norm(matvec(x) - b) <= accepted * jnp.linalg.norm(b)
        return jnp.where(solved, size, jnp.nan) * x

    x = jax.lax.custom_linear_solve(flat(hessian), vectors.ravel(right), solve, symmetric=True)
    return vectors.unravel(x, like)


def _pseudo_inverse(matvec: Matvec, b: Array) -> Array:
    """Leave out the null space that a symmetry gives; an invariant b has no part in it."""
    spectrum = dense.Spectrum.of(jax.vmap(matvec)(jnp.eye(b.size, dtype=b.dtype)))
    resolved = jnp.abs(spectrum.values) > spectrum.resolution
    return spectrum.solve(jnp.where(resolved, 1 / spectrum.values, 0), b)
