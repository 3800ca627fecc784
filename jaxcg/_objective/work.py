"""How dear a traced function is, roughly, in operations on single numbers."""

import math
from typing import Any

import jax
from jax.extend.core import jaxprs_in_params

# Products of matrices run about this much faster, term for term, than other operations do.
_MATRIX_SPEED = 8
# Taken for a loop whose length is not known, and for a call whose cost is not.
_UNKNOWN_TURNS, _OPAQUE = 30, 1e9
_SYMBOLIC_LENGTH = 1000  # of an axis, under `jax.export`
_FREE = {"reshape", "squeeze", "broadcast_in_dim", "convert_element_type", "iota", "slice"}
_FACTORISATIONS = {"cholesky", "eig", "eigh", "lu", "qr", "svd", "triangular_solve"}
_CALLS_OUT = {"pure_callback", "io_callback", "ffi_call"}


def work(jaxpr: Any) -> float:
    return sum(map(_of_equation, jaxpr.eqns))


def known_length(length: Any) -> int:
    return _SYMBOLIC_LENGTH if jax.export.is_symbolic_dim(length) else length


def _of_equation(equation: Any) -> float:
    name, params = equation.primitive.name, equation.params
    atoms = *equation.invars, *equation.outvars
    shapes = [tuple(map(known_length, getattr(atom.aval, "shape", ()))) for atom in atoms]
    largest = max(map(math.prod, shapes), default=0)
    if name in _CALLS_OUT:
        return _OPAQUE
    if name == "dot_general":
        terms = math.prod(shapes[0][axis] for axis in params["dimension_numbers"][0][0])
        return max(largest, terms * math.prod(shapes[-1]) / _MATRIX_SPEED)
    if name == "conv_general_dilated":
        terms = math.prod(shapes[1]) / shapes[1][params["dimension_numbers"].rhs_spec[0]]
        return max(largest, terms * math.prod(shapes[-1]) / _MATRIX_SPEED)
    if name in _FACTORISATIONS:
        return largest * shapes[0][-1] / _MATRIX_SPEED
    if name == "fft":
        return largest * math.log2(largest + 1)
    inner = [work(part) for part in jaxprs_in_params(params)]
    if name in ("scan", "while"):
        return known_length(params.get("length", _UNKNOWN_TURNS)) * sum(inner)
    if name in ("gather", "dynamic_slice"):
        return math.prod(shapes[-1])
    return 0 if name in _FREE else max(inner) if inner and "scatter" not in name else largest
