"""A checksum of a loss and of the data that it reads, to notice when either has changed."""

import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._objective.program import Operands, Program
from jaxcg._objective.signature import Signature, signature

# In a state that has seen no loss, or one whose fingerprint cannot be compared.
UNKNOWN = np.uint32(0)
# Odd, with well-mixed bits: multiplying by it permutes the 32-bit words.
_MIX = np.uint32(0x9E3779B1)


def fingerprint(program: Program, operands: Operands) -> Array:
    """A 32-bit word that changes with the program, its constants or its operands."""
    text = _stable_text(signature(program.objective.jaxpr))
    known, traced = zlib.crc32(text.encode()), jnp.uint32(0)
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


def _stable_text(part: Any) -> str:
    """What of a signature prints the same in every process."""
    part = part.parts if isinstance(part, Signature) else part
    if isinstance(part, tuple):
        return f"({','.join(map(_stable_text, part))})"
    return str(part) if isinstance(part, int | float | str | bytes | np.number | np.dtype) else ""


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
