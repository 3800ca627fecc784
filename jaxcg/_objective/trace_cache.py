"""A cache of traced functions that notices when something they read has changed.

`jax.jit` keeps the values a function saw when it was first traced. In a notebook, where
`data = ...` is run again and again, that would answer an old question.
"""

import functools
import types
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Generic, TypeVar

from jaxcg._objective.snapshot import Snapshot, snapshot

Entry = TypeVar("Entry")

_CAPACITY = 64


class TraceCache(Generic[Entry]):
    """The most recently used entries. One goes as soon as its function does."""

    def __init__(self) -> None:
        self._entries: dict[Hashable, tuple[Entry, Snapshot]] = {}

    def get(self, key: Hashable, statics: Sequence[Any]) -> Entry | None:
        """The entry, unless something that `statics` read has changed since."""
        try:
            full_key = key, tuple(self._identify(static) for static in statics)
            entry, watched = self._entries.pop(full_key)
        except (KeyError, TypeError):
            return None
        now = snapshot(statics)
        if now is None or any(now.get(path) != token for path, token in watched.items()):
            return None
        self._entries[full_key] = entry, watched
        return entry

    def make(
        self, key: Hashable, statics: Sequence[Any], trace: Callable[[], tuple[Entry, bool]]
    ) -> Entry:
        """Call `trace`, and keep its entry if it says that it may be kept."""
        before = snapshot(statics)
        entry, keep = trace()
        after = snapshot(statics)
        try:
            if keep and before is not None and after is not None:
                # What tracing itself changes, such as a counter, is no input.
                watched = {path: t for path, t in after.items() if before.get(path) == t}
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
