"""Find the arguments that a plain call would compute with in NumPy, before JAX saw them.

Traced, `t - t[0]` is done in 32 bits. Left as it is, `t` gives what the user's own call gives.
"""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax.extend.core import Literal, jaxprs_in_params

_MOVES = {
    *("slice", "squeeze", "reshape", "transpose", "rev", "concatenate", "split", "unstack"),
    *("broadcast_in_dim", "convert_element_type", "copy", "device_put"),
}


def computed(jaxpr: Any, arguments: Mapping[Any, int], wide: set[int]) -> tuple[set[int], set[int]]:
    """Of these arguments, by their variables: those in arithmetic that involves a wide one and
    nothing else that is traced; and those whose values would become part of the program.
    """
    origins = dict.fromkeys(jaxpr.constvars, frozenset[int]())
    origins |= {variable: frozenset([index]) for variable, index in arguments.items()}
    found: set[int] = set()
    fixed: set[int] = set()
    for equation in jaxpr.eqns:
        name, inputs = equation.primitive.name, equation.invars
        known = [origins.get(atom) for atom in inputs if type(atom) is not Literal]
        if not any(known) and None in known:
            continue
        has_body = any(jaxprs_in_params(equation.params)) or name == "call_hi_primitive"
        if None not in known and (name == "jit" or not has_body):
            origin = frozenset[int]().union(*filter(None, known))
            origins.update(dict.fromkeys(equation.outvars, origin))
            if name not in _MOVES and origin & wide:
                found |= origin
            continue
        for place, atom in enumerate(inputs):
            if type(atom) is not Literal and not getattr(atom.aval, "shape", True):
                integer = jnp.issubdtype(atom.aval.dtype, jnp.integer)
                if has_body or integer or (name == "pow" and place):
                    fixed |= origins.get(atom, set())
    return found, fixed
