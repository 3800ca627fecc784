"""An objective that lives on the host, reached from the loop by callbacks."""

import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._arrays.layout import Layout
from jaxcg._arrays.vectors import LinearMap, Vector
from jaxcg._objective.outputs import Evaluation

_DIFFERENCE_STEP = np.finfo(np.float64).eps ** (1 / 3)


@dataclasses.dataclass
class HostFunctions:
    """A user's NumPy functions, in SciPy's conventions, with counts of their calls."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    jac: Any
    hess: Any
    hessp: Any
    preconditioner: Any
    x64: bool  # the caller's setting, which its functions keep
    nfev: int = 0
    njev: int = 0
    nhev: int = 0
    error: BaseException | None = None
    _last_hessian: tuple[bytes, Any] | None = None

    def value(self, x: np.ndarray) -> np.ndarray:
        self.nfev += 1
        value = self.fun(x.copy(), *self.args)
        return _checked("fun", value[0] if self.jac is True else value, 1)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        self.njev += 1
        if self.jac is True:
            self.nfev += 1
            return _checked("jac", self.fun(x.copy(), *self.args)[1], x.size)
        if callable(self.jac):
            return _checked("jac", self.jac(x.copy(), *self.args), x.size)
        gradient, moved = np.empty_like(x), x.copy()
        for i, step in enumerate(_DIFFERENCE_STEP * np.maximum(np.abs(x), 1)):
            moved[i] = x[i] + step
            above = float(self.value(moved)[0])
            moved[i] = x[i] - step
            gradient[i] = (above - float(self.value(moved)[0])) / (2 * step)
            moved[i] = x[i]
        return gradient

    def evaluate(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate([self.value(x), self.gradient(x)])

    def product(self, x: np.ndarray, v: np.ndarray) -> np.ndarray:
        if callable(self.hess):
            if self._last_hessian is None or self._last_hessian[0] != x.tobytes():
                self.nhev += 1
                self._last_hessian = x.tobytes(), self.hess(x.copy(), *self.args)
            matrix = self._last_hessian[1]
            matrix = matrix if getattr(matrix, "ndim", 0) == 2 else np.atleast_2d(matrix)
            return _checked("hess", matrix @ v, x.size)
        self.nhev += 1
        if callable(self.hessp):
            return _checked("hessp", self.hessp(x.copy(), v.copy(), *self.args), x.size)
        if not v.any():
            return v
        step = _DIFFERENCE_STEP * max(np.abs(x).max(), 1) / np.abs(v).max()
        return (self.gradient(x + step * v) - self.gradient(x - step * v)) / (2 * step)

    def precondition(self, v: np.ndarray) -> np.ndarray:
        return _checked("preconditioner", self.preconditioner(v.copy()), v.size)

    def raise_pending(self) -> None:
        """Raise what a function raised, which could not pass through the compiled loop."""
        if self.error is not None:
            raise self.error


def _checked(name: str, output: Any, size: int) -> np.ndarray:
    array = np.asarray(output)
    if array.size != size or array.dtype.kind not in "fiub":
        wanted = "one real scalar" if name == "fun" else f"{size} real numbers, like `x0`"
        raise ValueError(f"`{name}` gave {array.dtype} of shape {array.shape}; return {wanted}.")
    return array.astype(np.float64).ravel()


_hosts: dict[int, HostFunctions] = {}
_tokens = itertools.count()


@contextlib.contextmanager
def registered(host: HostFunctions) -> Iterator[np.int32]:
    """A number by which compiled code can name these functions."""
    token = next(_tokens) % 2**31
    _hosts[token] = host
    try:
        yield np.int32(token)
    finally:
        del _hosts[token]


def _on_host(name: str, size: int, token: Any, *inputs: Any) -> np.ndarray:
    host, output = _hosts[int(token)], np.full(size, np.nan)
    if host.error is None:
        try:
            with jax.enable_x64(host.x64):
                output = getattr(host, name)(*(np.array(a).view(np.float64)[:, 0] for a in inputs))
        except BaseException as error:
            host.error = error
    return np.ascontiguousarray(output).view(np.uint32).reshape(size, 2)


@dataclasses.dataclass(frozen=True)
class HostObjective:
    """The solver's view of the functions registered under `token`."""

    token: Array
    like: Array
    preconditioned: bool

    @property
    def layout(self) -> Layout:
        return Layout.of(self.like)

    @property
    def shapes(self) -> Evaluation:
        return Evaluation(jax.ShapeDtypeStruct((), np.float64), None, None)  # type: ignore[arg-type]

    @property
    def preconditioner(self) -> LinearMap | None:
        if not self.preconditioned:
            return None
        return lambda v: (self._call("precondition", self.like.size, *v),)

    @property
    def work(self) -> float:
        return math.inf

    def value(self, x: Vector) -> Array:
        return self._call("value", 1, *x)[0]

    def evaluate(self, x: Vector) -> Evaluation:
        both = self._call("evaluate", self.like.size + 1, *x)
        return Evaluation(both[0], None, (both[1:],))

    def hessian(self, x: Vector) -> LinearMap:
        return lambda v: (self._call("product", self.like.size, *x, *v),)

    def _call(self, name: str, size: int, *inputs: Array) -> Array:
        # As raw bits: a callback may run on a thread where JAX would round float64 to float32.
        output = jax.pure_callback(
            functools.partial(_on_host, name, size),
            jax.ShapeDtypeStruct((size, 2), np.uint32),
            self.token,
            *(jax.lax.bitcast_convert_type(a, jnp.uint32) for a in inputs),
            vmap_method="sequential",
        )
        return jax.lax.bitcast_convert_type(output, jnp.float64)
