"""SciPy's and jax.scipy's spelling of the options, `tol=` and `options=`."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

from jaxcg._checks import check_count, check_range
from jaxcg._methods import factories
from jaxcg._methods.directions.lbfgs import LBFGS
from jaxcg._methods.factories import Method
from jaxcg._methods.searches.wolfe import Wolfe

# What counts as not given.
_DEFAULTS = {"grtol": 0.0, "norm": math.inf, "progress": False, "history": False}
_OURS = {
    **{name: name for name in ("gtol", "grtol", "norm", "maxiter", "ftol", "maxfev")},
    "maxfun": "maxfev",
    "disp": "progress",
    "return_all": "history",
}
# These change the method.
_TUNING = {name: name for name in ("maxcor", "c1", "c2", "maxls")} | {
    "line_search_maxiter": "maxls"
}
_SCIPYS_C1 = 1e-4

Tuning = tuple[tuple[str, Any], ...]


def merged(keywords: dict[str, Any], tol: Any, options: Any) -> tuple[dict[str, Any], Tuning]:
    """The keywords with what `tol` and `options` add, and the changes to the method."""
    if not isinstance(options, Mapping | None):
        raise TypeError(f"`options` is a {type(options).__name__}; pass a dict.")
    known = _OURS | _TUNING
    sources = {name: f"`{name}`" for name, value in keywords.items() if _is_given(name, value)}
    entries = [("gtol", "`tol`", tol)]
    for key, value in (options or {}).items():
        if key not in known:
            raise ValueError(
                f"`options[{key!r}]` has no meaning here. Leave it out, or choose from: "
                f"{', '.join(known)}."
            )
        value = value and "iterates" if key == "return_all" else value
        entries.append((known[key], f"`options[{key!r}]`", value))
    found = {}
    for name, source, value in (entry for entry in entries if entry[2] is not None):
        if name in sources:
            raise ValueError(f"{sources[name]} and {source} set the same thing. Pass only one.")
        sources[name], found[name] = source, value
    tuning = tuple((name, found.pop(name)) for name in sorted(found) if name in _TUNING)
    return keywords | found, tuning


def _is_given(name: str, value: Any) -> bool:
    return value is not None and not (
        isinstance(value, int | float) and name in _DEFAULTS and value == _DEFAULTS[name]
    )


def applies(name: str, method: Method | None) -> bool:
    """Whether an option that changes the method has a meaning for this one."""
    if method is None or name == "c1":
        return True
    if name == "maxcor":
        return isinstance(method.direction, LBFGS)
    return isinstance(method.line_search, Wolfe)


def tuned(method: Method, tuning: Tuning) -> Method:
    options: dict[str, Any] = dict(tuning)
    for name in options:
        if not applies(name, method):
            raise ValueError(f"`options[{name!r}]` has no meaning for this `method`. Leave it out.")
    direction: Any = method.direction
    search: Any = method.line_search
    if "maxcor" in options:
        direction = dataclasses.replace(
            direction, pairs=check_count("maxcor", options["maxcor"], 1)
        )
    if "maxls" in options:
        search = dataclasses.replace(search, max_trials=check_count("maxls", options["maxls"], 1))
    if "c2" in options:
        search = dataclasses.replace(search, curv_rtol=check_range("c2", options["c2"], 0, 1, "()"))
    if options.keys() & {"c1", "c2"}:
        c1 = check_range(
            "c1", options.get("c1", _SCIPYS_C1), 0, getattr(search, "curv_rtol", 1), "()"
        )
        search = dataclasses.replace(search, slope_rtol=c1)
    return dataclasses.replace(method, direction=direction, line_search=search)


def method_for(method: Any, tuning: Tuning) -> Method | None:
    """The method with its changes; None for "auto", which takes them once it has chosen."""
    chosen = factories.look_up(method)
    if chosen is None and "maxcor" in dict(tuning):
        chosen = factories.lbfgs()
    checked = tuned(chosen or factories.bfgs(), tuning)
    return chosen and checked
