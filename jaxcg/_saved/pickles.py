"""Load a pickle without running it: it may name only what a state is made of."""

import collections
import contextlib
import io
import pickle
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_CONTAINERS = tuple, list, dict, set, frozenset, bytes, complex, object, collections.OrderedDict
_NAMES_IN_OLD_PROTOCOLS = {"__builtin__": "builtins", "copy_reg": "copyreg"}
# What arrays and plain objects are rebuilt by. Pickles name these, so their makers keep them.
_BUILDERS = {
    ("numpy._core.multiarray", "scalar"),
    ("numpy._core.numeric", "_frombuffer"),
    ("jax._src.array", "_reconstruct_array"),
    ("copyreg", "_reconstructor"),
}
# In place of what could do more than a state needs: read raw memory, or import a codec.
_STAND_INS = {
    ("numpy", "ndarray"): None,
    ("numpy._core.multiarray", "_reconstruct"): lambda *_: np.empty(0),
    ("_codecs", "encode"): lambda text, _: text.encode("latin1"),
}


class Refused(ValueError):
    """A pickle names something that is no part of a state."""


def is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key)


def generator_of(key: Any) -> Any:
    """`jax.random.key_impl`, for the shape of a key too."""
    found = []
    jax.eval_shape(lambda key: found.append(jax.random.key_impl(key)), key)
    return found[0]


def loads(data: bytes, like: Any) -> Any:
    allowed: tuple[Any, ...] = (*_CONTAINERS, np.dtype, jnp.bfloat16.dtype.type, *_parts_of(like))
    known = {(part.__module__, part.__qualname__): part for part in allowed} | _STAND_INS

    class Reader(pickle.Unpickler):
        def find_class(self, module: str, name: str) -> Any:
            module = _NAMES_IN_OLD_PROTOCOLS.get(module, module)
            if (module, name) in known:
                return known[module, name]
            if (module, name) in _BUILDERS:
                return super().find_class(module, name)
            if module.startswith("jaxcg.") and module in sys.modules:
                found = vars(sys.modules[module]).get(name)
                if isinstance(found, type) and issubclass(found, tuple):
                    return found
            raise Refused(
                f"`saved` is a pickle that holds `{module}.{name}`, which is no part of a state or "
                "of `like`, so it was not loaded. If you trust the file, load it yourself with "
                "`pickle.load`, and pass the state from it."
            )

    return Reader(io.BytesIO(data)).load()


def _parts_of(like: Any) -> list[Any]:
    """The types in `like`, less Python's own, which can call things; and its random generators."""
    types: list[Any] = []
    leaves = jax.tree.leaves(like, is_leaf=lambda node: bool(types.append(type(node))))  # type: ignore[func-returns-value]
    # A node's own pickle may name further types, as those of flax do.
    with contextlib.suppress(Exception):
        types += _named_by(jax.tree.map(lambda _: 0, like))
    parts = [
        part
        for part in types
        if isinstance(part, type) and part.__module__.split(".")[0] not in sys.stdlib_module_names
    ]
    keys = [jax.random.key(0, impl=generator_of(leaf)) for leaf in leaves if is_key(leaf)]
    return parts + [part for part in _named_by(keys) if part.__module__.startswith("jax.")]


def _named_by(value: Any) -> list[Any]:
    named = []

    class Recorder(pickle.Pickler):
        def persistent_id(self, part: Any) -> int | None:
            if not hasattr(part, "__qualname__"):
                return None
            named.append(part)
            return 0

    Recorder(io.BytesIO()).dump(value)
    return named
