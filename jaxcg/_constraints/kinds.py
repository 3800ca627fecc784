"""Constraints as people write them, each made into lower ≤ function(x, *args) ≤ upper."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial


class Equal(NamedTuple):
    """The constraint c(x, *args) = value: a pytree, to list in `constraints=`.

    Attributes:
        c: A function that returns a real array, or any pytree of them.
        value: A number, an array that broadcasts, or a pytree prefix of what `c` returns.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> on_plane = jaxcg.Equal(jnp.sum, 1)
        >>> result = jaxcg.minimize(lambda x: jnp.sum(x**2), [0, 0], constraints=[on_plane])
        >>> print(result.x.round(3), result.multipliers[0].round(3))
        [0.5 0.5] 1.0
    """

    c: Callable[..., Any]
    value: Any = 0


class AtMost(NamedTuple):
    """The constraint c(x, *args) ≤ limit, entry by entry. It is like `Equal`."""

    c: Callable[..., Any]
    limit: Any = 0


class AtLeast(NamedTuple):
    """The constraint c(x, *args) ≥ limit, entry by entry. It is like `Equal`."""

    c: Callable[..., Any]
    limit: Any = 0


class Range(NamedTuple):
    """Any constraint. A limit of None is none."""

    function: Callable[..., Any]
    lower: Any
    upper: Any
    own_args: tuple[Any, ...] | None = None  # SciPy's constraints do not get those of `fun`
    jac: Callable[..., Any] | None = None  # for where JAX cannot differentiate the function
    is_equality: bool = False

    def __call__(self, x: Any, args: tuple[Any, ...]) -> Any:
        return self.function(x, *self.arguments(args))

    def arguments(self, args: tuple[Any, ...]) -> tuple[Any, ...]:
        return args if self.own_args is None else self.own_args


_OURS, _NUMBERS = (Equal, AtMost, AtLeast), (float, np.ndarray, np.floating)
_REMEDY = "Write jaxcg.Equal(c, value), jaxcg.AtMost(c, limit) or jaxcg.AtLeast(c, limit)."


def ranges_of(constraints: Any) -> tuple[Range, ...]:
    """From None, one constraint or a sequence of them."""
    if constraints is None:
        return ()
    is_sequence = isinstance(constraints, list | tuple) and not isinstance(constraints, _OURS)
    listed = constraints if is_sequence else [constraints]
    return tuple(_range(f"constraints[{index}]", given) for index, given in enumerate(listed))


def _range(name: str, given: Any) -> Range:
    if isinstance(given, _OURS):
        function, limit = given
        lower = None if isinstance(given, AtMost) else limit
        upper = None if isinstance(given, AtLeast) else limit
        found = Range(function, lower=lower, upper=upper)
    elif isinstance(given, Mapping):
        found = _from_dict(name, given)
    elif hasattr(given, "lb") and (hasattr(given, "A") or hasattr(given, "fun")):
        found = _from_object(name, given)
    elif callable(given):
        raise TypeError(
            f"`{name}` is a bare function, which does not say what it must be. {_REMEDY}"
        )
    else:
        raise TypeError(f"`{name}` is a {type(given).__name__}. {_REMEDY}")
    if not callable(found.function):
        kind = type(found.function).__name__
        raise TypeError(f"`{name}` holds a {kind} for its function; pass c(x, *args).")
    for limit in jax.tree.leaves((found.lower, found.upper)):
        if isinstance(limit, _NUMBERS) and np.isnan(limit).any():
            raise ValueError(f"`{name}` has a limit of NaN. For no limit, pass ±inf.")
    for side, wrong in (found.lower, np.inf), (found.upper, -np.inf):
        if any(isinstance(end, _NUMBERS) and np.any(end == wrong) for end in jax.tree.leaves(side)):
            raise ValueError(
                f"`{name}` has a limit of {wrong}, which nothing meets. Make it finite."
            )
    return found._replace(is_equality=_are_equal(found.lower, found.upper))


def _are_equal(lower: Any, upper: Any) -> bool:
    return lower is upper or (isinstance(lower, np.ndarray) and bool(np.all(lower == upper)))


def _from_dict(name: str, given: Mapping[str, Any]) -> Range:
    kind = str(given.get("type")).lower()
    if kind not in ("eq", "ineq") or "fun" not in given:
        raise ValueError(f'`{name}` needs a "fun", and a "type" of "eq" or "ineq", as in SciPy.')
    upper, args = 0 if kind == "eq" else None, tuple(given.get("args", ()))
    return Range(given["fun"], lower=0, upper=upper, own_args=args, jac=given.get("jac"))


def _from_object(name: str, given: Any) -> Range:
    """SciPy's `LinearConstraint` or `NonlinearConstraint`."""
    if np.any(given.keep_feasible):
        raise ValueError(
            f"`{name}` has `keep_feasible`, but only `bounds` are kept on the way. Leave it out."
        )
    # They may be arrays of one entry where the function returns a scalar.
    lower, upper = (np.squeeze(np.asarray(side, float)) for side in (given.lb, given.ub))
    if np.any(lower > upper):
        raise ValueError(f"`{name}` has `lb` above `ub`. Make lb ≤ ub.")
    if not hasattr(given, "A"):
        jac = given.jac if callable(given.jac) else None
        return Range(given.fun, lower=lower, upper=upper, own_args=(), jac=jac)
    matrix = given.A
    function = Partial(_product, name, matrix)
    if scipy.sparse.issparse(matrix):
        entries = matrix.tocoo()
        parts = entries.data.astype(float), entries.row, entries.col, np.zeros(matrix.shape[0])
        function = Partial(_sparse_product, name, matrix.shape[1], *parts)
    return Range(function, lower=lower, upper=upper, own_args=(), jac=lambda _: matrix)


def _flat(name: str, columns: int, x: Any) -> Any:
    flat = x if isinstance(x, np.ndarray) else ravel_pytree(x)[0]
    if flat.size != columns:
        raise ValueError(f"`{name}` has {columns} columns. Give it {flat.size}, one per unknown.")
    return flat


def _product(name: str, matrix: Any, x: Any) -> Any:
    flat = _flat(name, matrix.shape[1], x)
    return matrix.astype(flat.dtype) @ flat


def _sparse_product(
    name: str, n: int, entries: Any, rows: Any, columns: Any, zeros: Any, x: Any
) -> Any:
    flat = _flat(name, n, x)
    terms = entries.astype(flat.dtype) * flat[columns]
    if isinstance(flat, np.ndarray):
        return np.bincount(rows, terms, len(zeros))
    return jnp.asarray(zeros, flat.dtype).at[rows].add(terms)
