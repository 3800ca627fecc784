"""A cache of traced functions that notices when a name they read has been rebound.

`jax.jit` keeps the values a function saw when it was first traced. In a notebook, where
`data = ...` is run again and again, that would answer an old question.
"""

import collections
import functools
import types
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, Generic, TypeVar

Entry = TypeVar("Entry")
Bindings = dict[tuple[int, str], Any]

_CAPACITY = 64


class TraceCache(Generic[Entry]):
    """The most recently used entries. One goes as soon as its function does."""

    def __init__(self) -> None:
        self._entries: dict[Hashable, tuple[Entry, Bindings]] = collections.OrderedDict()

    def get(self, key: Hashable, statics: Sequence[Any]) -> Entry | None:
        """The entry, unless a name that `statics` read has been rebound since."""
        try:
            full_key = key, tuple(self._identify(static) for static in statics)
            entry, watched = self._entries.pop(full_key)
        except (KeyError, TypeError):
            return None
        now = _bindings(statics)
        if any(now.get(name) is not value for name, value in watched.items()):
            return None
        self._entries[full_key] = entry, watched
        return entry

    def make(
        self, key: Hashable, statics: Sequence[Any], trace: Callable[[], tuple[Entry, bool]]
    ) -> Entry:
        """Call `trace`, and keep its entry if it says that it may be kept."""
        before = _bindings(statics)
        entry, keep = trace()
        # A name that tracing itself rebinds, such as a counter, is no input.
        watched = {k: v for k, v in _bindings(statics).items() if before.get(k) is v}
        try:
            if keep:
                self._entries[key, tuple(map(self._identify, statics))] = entry, watched
        except TypeError:
            pass  # something unhashable is traced anew each time
        while len(self._entries) > _CAPACITY:
            self._entries.pop(next(iter(self._entries)), None)
        return entry

    def _identify(self, static: Any) -> Any:
        if isinstance(static, types.FunctionType | functools.partial):
            return weakref.ref(static, self._forget)
        return type(static), static

    def _forget(self, dead: Any) -> None:
        for key in list(self._entries):
            if any(part is dead for part in key[1]):  # type: ignore[index]
                self._entries.pop(key, None)


def _bindings(statics: Sequence[Any]) -> Bindings:
    """What the functions among `statics`, and their helpers, would read now."""
    found: Bindings = {}
    pending, seen = list(statics), set()
    while pending:
        owner = pending.pop()
        if id(owner) in seen:
            continue
        seen.add(id(owner))
        if isinstance(owner, types.MethodType):
            pending += [owner.__self__, owner.__func__]
        elif isinstance(owner, functools.partial):
            pending += [owner.func, *owner.args, *owner.keywords.values()]
        elif isinstance(owner, types.FunctionType):
            for name, value in _names_read(owner):
                found[id(owner), name] = value
                if isinstance(value, types.FunctionType) and value.__module__ == owner.__module__:
                    pending.append(value)
        elif not isinstance(owner, type | types.ModuleType):
            attributes = owner if isinstance(owner, dict) else getattr(owner, "__dict__", {})
            found |= {(id(owner), name): value for name, value in attributes.items()}
    return found


def _names_read(function: types.FunctionType) -> Iterator[tuple[str, Any]]:
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            yield name, cell.cell_contents
        except ValueError:
            continue  # not assigned yet
    codes = [function.__code__]
    for code in codes:
        codes += [const for const in code.co_consts if isinstance(const, types.CodeType)]
        for name in code.co_names:
            if name in function.__globals__:
                yield name, function.__globals__[name]
