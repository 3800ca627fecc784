"""A checksum of a loss and of the data that it reads, to notice when either has changed."""

import zlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal, jaxprs_in_params

from jaxcg._tracing import Operands, Program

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
    for equation in jaxpr.eqns:
        plain = {k: v for k, v in equation.params.items() if isinstance(v, int | float)}
        yield f"{equation.primitive.name}{plain}{equation.params.get('start_indices')}".encode()
        yield from (np.asarray(v.val).tobytes() for v in equation.invars if isinstance(v, Literal))
        for inner in jaxprs_in_params(equation.params):
            yield from _parts(inner)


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
