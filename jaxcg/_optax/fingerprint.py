"""A checksum of a loss and of the data that it reads, to notice when either has changed."""

import zlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal, jaxprs_in_params

from jaxcg._objective.tracing import Operands, Program

# Odd, with well-mixed bits: multiplying by it permutes the 32-bit words.
_MIX = np.uint32(0x9E3779B1)


def fingerprint(program: Program, operands: Operands) -> Array:
    """A 32-bit word that changes with the program, its constants or its operands."""
    known, traced = 0, jnp.uint32(0)
    for part in _parts(program.objective.jaxpr):
        known = zlib.crc32(part, known)
    for operand in operands:
        if jax.dtypes.issubdtype(jax.typeof(operand).dtype, jax.dtypes.prng_key):
            operand = jax.random.key_data(operand)
        if isinstance(operand, jax.core.Tracer) or not getattr(
            operand, "is_fully_addressable", True
        ):
            traced = traced * _MIX + _checksum(operand)
        else:
            known = zlib.crc32(np.asarray(operand).tobytes(), known)
    return traced + np.uint32(known)


def _parts(jaxpr: Any) -> Iterator[bytes]:
    """Each operation with its settings and with where its inputs come from."""
    made = [*jaxpr.constvars, *jaxpr.invars, *(v for e in jaxpr.eqns for v in e.outvars)]
    numbers = {id(variable): number for number, variable in enumerate(made)}

    def sources(variables: Any) -> Iterator[bytes]:
        for v in variables:
            yield np.asarray(v.val if isinstance(v, Literal) else numbers[id(v)]).tobytes()

    for equation in jaxpr.eqns:
        plain = {name: value for name, value in equation.params.items() if _is_plain(value)}
        yield f"{equation.primitive.name}{plain}".encode()
        yield from sources(equation.invars)
        for inner in jaxprs_in_params(equation.params):
            yield from _parts(inner)
    yield from sources(jaxpr.outvars)


def _is_plain(value: Any) -> bool:
    """Whether it prints the same in every process."""
    if isinstance(value, tuple):
        return all(map(_is_plain, value))
    return isinstance(value, int | float | str | np.number | np.dtype)


def _checksum(array: Array) -> Array:
    if jnp.iscomplexobj(array):
        array = jnp.stack([array.real, array.imag])
    if array.dtype.itemsize < 4:
        array = array.astype(jnp.float32)
    words = jax.lax.bitcast_convert_type(array, jnp.uint32)
    # Each word is mixed with its position, so that a shuffle changes the sum too.
    for axis in range(words.ndim):
        words = (words + jax.lax.broadcasted_iota(jnp.uint32, words.shape, axis)) * _MIX
        words ^= words >> 15
    return jnp.sum(words, dtype=jnp.uint32)
