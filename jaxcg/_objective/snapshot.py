"""What a function would read if it were called now: globals, captured variables, attributes."""

import dataclasses
import functools
import sys
import types
import zlib
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

# By the path to each thing that can be reached: a token that changes when the thing does.
Snapshot = dict[Hashable, Any]

_MOST_ENTRIES = 20_000
_VALUES = (type(None), bool, int, float, complex, str, bytes, np.generic)
_CONTAINERS = (dict, list, tuple)


@dataclasses.dataclass(eq=False)
class _Same:
    """Equal only to a token for the very same object."""

    thing: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.thing is self.thing


def snapshot(roots: Sequence[Any]) -> Snapshot | None:
    """None if too much can be reached to keep track of."""
    found: Snapshot = {}
    pending: list[tuple[Hashable, Any]] = list(enumerate(roots))
    seen = set()
    for path, thing in pending:
        found[path] = _token(thing)
        if id(thing) not in seen:
            seen.add(id(thing))
            pending += [((path, name), part) for name, part in _parts(thing)]
        if len(pending) > _MOST_ENTRIES:
            return None
    return found


def _token(thing: Any) -> Any:
    if isinstance(thing, _VALUES):
        return type(thing), repr(thing)
    if isinstance(thing, np.ndarray):
        return thing.shape, thing.dtype, zlib.crc32(thing.tobytes())
    if isinstance(thing, _CONTAINERS):
        return type(thing), len(thing)
    if isinstance(thing, types.FunctionType):
        return _Same(thing.__code__)
    if isinstance(thing, types.MethodType | functools.partial):
        return type(thing)
    return _Same(thing if _is_library(type(thing).__module__) else type(thing))


def _parts(thing: Any) -> Iterator[tuple[Hashable, Any]]:
    if isinstance(thing, (*_VALUES, np.ndarray, jax.Array, types.ModuleType)):
        return
    if isinstance(thing, _CONTAINERS):
        yield from thing.items() if isinstance(thing, dict) else enumerate(thing)
    elif isinstance(thing, types.MethodType):
        yield from enumerate((thing.__self__, thing.__func__))
    elif isinstance(thing, functools.partial):
        yield from enumerate((thing.func, thing.args, thing.keywords))
    elif isinstance(thing, types.FunctionType):
        yield from _names_read(thing)
    elif isinstance(thing, property):
        yield 0, thing.fget
    elif isinstance(thing, type):
        if not _is_library(thing.__module__):
            yield from enumerate(thing.__bases__)
            own = vars(thing).items()
            yield from ((k, v) for k, v in own if not k.startswith("__") or k == "__call__")
    else:
        yield "__class__", type(thing)
        yield from getattr(thing, "__dict__", {}).items()
        for owner in type(thing).__mro__:
            for name, slot in vars(owner).items():
                if isinstance(slot, types.MemberDescriptorType) and "__slots__" in vars(owner):
                    yield name, getattr(thing, name, None)


def _names_read(function: types.FunctionType) -> Iterator[tuple[Hashable, Any]]:
    yield from enumerate((function.__defaults__, function.__kwdefaults__))
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            yield name, cell.cell_contents
        except ValueError:
            continue  # not assigned yet
    if _is_library(function.__globals__.get("__name__")):
        return
    codes = [function.__code__]
    for code in codes:
        codes += [const for const in code.co_consts if isinstance(const, types.CodeType)]
    names = dict.fromkeys(name for code in codes for name in code.co_names)
    for name in filter(function.__globals__.__contains__, names):
        value = function.__globals__[name]
        yield name, value
        if isinstance(value, types.ModuleType) and not _is_library(value.__name__):
            yield from (((name, a), vars(value)[a]) for a in names if a in vars(value))


@functools.cache
def _is_library(module: str | None) -> bool:
    """Installed code is taken not to change its own globals."""
    package = (module or "").partition(".")[0]
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    installed = "site-packages" in file or "dist-packages" in file
    return installed or package in sys.stdlib_module_names or package == __package__
