"""What SciPy's options want done at each iterate: its own tests, a callback, and the path."""

import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxcg._checks import check_range
from jaxcg._drivers.plain import Solve
from jaxcg._loop.status import Status
from jaxcg._scipy.evaluator import HostEvaluator
from jaxcg._scipy.host import HostFunctions


class HostTests(NamedTuple):
    """SciPy's ways of stopping that the loop does not have."""

    gtol: float | None  # in a norm other than 2 and inf
    norm: float
    ftol: float
    xrtol: float

    @classmethod
    def of(cls, options: dict[str, Any], gtol: Any) -> "HostTests":
        norm = check_range("norm", options.get("norm", math.inf), -math.inf, math.inf)
        gtol = check_range("gtol", gtol, 0, math.inf)
        ftol, xrtol = (check_range(k, options.get(k, 0), 0, math.inf) for k in ("ftol", "xrtol"))
        return cls(None if norm in (2, math.inf) else gtol, norm, ftol, xrtol)

    def met(self, host: HostFunctions, last: Any, x: Any, fun: float, g: Any) -> str | None:
        """The message of the first that holds at this iterate."""
        if self.gtol is not None and math.isfinite(fun):
            held = ((x <= host.lower) & (g > 0)) | ((x >= host.upper) & (g < 0))
            if np.linalg.norm(np.where(held, 0, g), self.norm) <= self.gtol:
                return "Converged: the gradient meets `gtol` in the `norm` given."
        if last is None:
            return None
        unchecked = "Whether x is a minimum was not checked."
        if self.ftol and abs(last[1] - fun) <= self.ftol * max(abs(last[1]), abs(fun), 1):
            return f"The last step changed f by no more than `ftol` allows. {unchecked}"
        norm = np.linalg.norm
        if self.xrtol and norm(x - last[0]) <= self.xrtol * (self.xrtol + norm(x)):
            return f"The last step moved x by no more than `xrtol` allows. {unchecked}"
        return None


class Watch(NamedTuple):
    """All that looks at the iterates of one solve."""

    host: HostFunctions
    tests: HostTests
    callback: Any
    path: list[Any] | None
    most_calls: float

    @property
    def is_needed(self) -> bool:
        given = self.callback, self.path, self.tests.gtol
        tests = self.tests.ftol, self.tests.xrtol, self.most_calls < math.inf
        return any(part is not None for part in given) or any(tests)

    def follow(self, solve: Solve, evaluator: HostEvaluator) -> tuple[Status, str | None]:
        """How the solve ended, with a message if one of SciPy's tests ended it."""
        if not self.is_needed:
            solve.advance()
        last = None
        while solve.status == Status.RUNNING:
            before = solve.nit
            solve.advance(0 if last is None else 1)
            (vector, answer), stepped = solve.iterate, solve.nit > before
            x, fun, gradient = np.asarray(vector[0]), float(answer[0]), answer[1:]
            if stepped and self.path is not None:
                self.path.append(x.copy())
            with evaluator.as_the_caller():
                stopped = stepped and self.callback is not None and stops(self.callback, x, fun)
            if solve.status == Status.CONVERGED or not (stepped or last is None):
                break
            if stopped:
                return Status.STOPPED, None
            if message := self.tests.met(self.host, last, x, fun, gradient):
                return Status.CONVERGED, message
            if solve.status == Status.RUNNING and self.host.nfev >= self.most_calls:
                return Status.MAX_EVALUATIONS, None
            last = x, fun
        return solve.status, None


def stops(callback: Callable[..., Any], x: np.ndarray, fun: float) -> bool:
    """Call either form of SciPy's callback."""
    import scipy.optimize

    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # a builtin
        wants_result = False
    try:
        if wants_result:
            callback(intermediate_result=scipy.optimize.OptimizeResult(x=x.copy(), fun=fun))
        else:
            callback(x.copy())
    except StopIteration:
        return True
    return False
