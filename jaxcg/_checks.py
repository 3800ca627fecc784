"""Checks of options, with errors that name the argument and the remedy."""

import difflib
import functools
import inspect
import numbers
import os
import warnings
from collections.abc import Collection, Hashable, Iterable
from typing import Any

import jax

# Assumed where neither the device nor the system says how much memory there is.
_FALLBACK_MEMORY = 16 * 2**30

_TAKERS = {
    "constraints": "jaxcg.minimize, jaxcg.multistart or jaxcg.as_scipy",
    "l1": "jaxcg.minimize or jaxcg.multistart",
    "hops": "jaxcg.multistart",
}


def warn(message: str) -> None:
    """A warning, from the line that called jaxcg."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("jaxcg", "jax"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def check_range(name: str, value: Any, low: float, high: float, ends: str = "[]") -> float:
    """`value` as a float, if it lies in the interval whose brackets are `ends`."""
    interval = f"{ends[0]}{low:g}, {high:g}{ends[1]}"
    if isinstance(value, str) or not hasattr(value, "__float__") or getattr(value, "size", 1) != 1:
        raise TypeError(f"`{name}` is {value!r}; pass a number in {interval}.")
    number = float(value)
    above = number >= low if ends[0] == "[" else number > low
    below = number <= high if ends[1] == "]" else number < high
    if not (above and below):
        raise ValueError(f"`{name}` is {value!r}; pass a number in {interval}.")
    return number


def check_traced(name: str, value: Any, low: float, high: float, ends: str = "[]") -> Any:
    """`check_range` for an option that may be traced, and then cannot be checked."""
    if isinstance(value, jax.core.Tracer):
        return jax.lax.stop_gradient(value)
    return check_range(name, value, low, high, ends)


def refuse_unknown(names: Iterable[str], function: str) -> None:
    """For keywords that the function does not take. It says who does."""
    for name in sorted(names):
        if takers := _TAKERS.get(name):
            raise TypeError(f"`{name}` is not an option here. Pass it to {takers}.")
        raise TypeError(f"`{name}` is not an option. See help(jaxcg.{function}).")


def check_count(name: str, value: Any, least: int) -> int:
    """`value` as an int, if it is a whole number. A float such as 1e4 will do."""
    scalar = value.item() if getattr(value, "shape", None) == () else value
    if not isinstance(scalar, numbers.Real) or scalar % 1 != 0 or scalar < least:
        raise ValueError(f"`{name}` is {value!r}; pass a whole number, {least} or more.")
    return int(float(scalar))


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    """The one of `choices` that `value` spells, in any case and with `_` or `-`."""
    spelled = {_plain(choice): choice for choice in choices}
    if isinstance(value, str) and _plain(value) in spelled:
        return spelled[_plain(value)]
    nearest = difflib.get_close_matches(_plain(str(value)), spelled, n=1, cutoff=0.5)
    hint = f" Did you mean {spelled[nearest[0]]!r}?" if nearest else ""
    raise ValueError(f"`{name}` is {value!r}.{hint} Choose from: {', '.join(choices)}.")


@functools.lru_cache(256)
def _plain(word: str) -> str:
    return "".join(letter for letter in word.lower() if letter not in "-_ \N{EN DASH}")


def check_function(name: str, value: Any, usage: str) -> Any:
    """`value` if it is None or callable, wrapped if need be so that it can key a cache."""
    if value is not None and not callable(value):
        raise TypeError(f"`{name}` is a {type(value).__name__}; pass a function {usage}.")
    return value if isinstance(value, Hashable) else functools.partial(value)


def check_fits(what: str, nbytes: float, remedy: str) -> None:
    """Refuse an allocation of more than half of the device's memory."""
    available = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if available is None:
        try:
            available = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        except (AttributeError, ValueError):
            available = _FALLBACK_MEMORY
    if nbytes > available / 2:
        raise ValueError(
            f"{what} needs {nbytes / 2**30:,.0f} GiB, more than half of this device's "
            f"{available / 2**30:,.0f} GiB. {remedy}"
        )
