"""Other minimisers behind one interface, for every benchmark."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

Objective = Callable[[Any], jax.Array]


class Outcome(NamedTuple):
    """Where a solver ended and what it spent. A count of -1 is not reported."""

    x: Any
    iterations: Any
    values: Any  # calls that made no gradient
    gradients: Any
    products: Any = 0  # Hessian-vector products
    status: Any = -1


def optax_lbfgs(fun: Objective, x0: Any, gtol: float, maxiter: int) -> Outcome:
    """`optax.lbfgs()` with its defaults, in a `while_loop`."""
    optimiser = optax.lbfgs()
    value_and_grad = optax.value_and_grad_from_state(fun)

    def step(carry: Any) -> Any:
        x, state, iterations, calls = carry
        value, grad = value_and_grad(x, state=state)
        updates, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        calls += optax.tree.get(state, "num_linesearch_steps")
        return optax.apply_updates(x, updates), state, iterations + 1, calls

    def unfinished(carry: Any) -> jax.Array:
        _, state, iterations, _ = carry
        leaves = jax.tree.leaves(optax.tree.get(state, "grad"))
        largest = jnp.max(jnp.stack([jnp.max(jnp.abs(leaf)) for leaf in leaves]))
        return (iterations == 0) | ((iterations < maxiter) & (largest > gtol))

    start = (x0, optimiser.init(x0), 0, 1)
    x, _, iterations, calls = jax.lax.while_loop(unfinished, step, start)
    return Outcome(x, iterations, 0, calls)


def jaxopt_cg(fun: Objective, x0: Any, gtol: float, maxiter: int) -> Outcome:
    """`jaxopt.NonlinearCG`. It stops on the 2-norm, which is stricter."""
    import jaxopt

    x, state = jaxopt.NonlinearCG(fun, tol=gtol, maxiter=maxiter).run(x0)
    values = state.num_fun_eval - state.num_grad_eval
    return Outcome(x, state.iter_num, values, state.num_grad_eval)


def jaxopt_lbfgsb(fun: Objective, x0: Any, gtol: float, maxiter: int, bounds: Any) -> Outcome:
    """`jaxopt.LBFGSB`."""
    import jaxopt

    solver = jaxopt.LBFGSB(fun, tol=gtol, maxiter=maxiter, verbose=False)
    x, state = solver.run(x0, bounds=tuple(map(jnp.asarray, bounds)))
    values = state.num_fun_eval - state.num_grad_eval
    return Outcome(x, state.iter_num, values, state.num_grad_eval)


def optimistix_cg(fun: Objective, x0: Any, gtol: float, maxiter: int) -> Outcome:
    """`optimistix.NonlinearCG`. It has no gradient test, and counts trials as steps."""
    import optimistix

    solver = optimistix.NonlinearCG(rtol=1e-12, atol=1e-12)
    solution = optimistix.minimise(
        lambda x, _: fun(x), solver, x0, max_steps=3 * maxiter, throw=False
    )
    return Outcome(solution.value, solution.stats["num_steps"], -1, -1)


class HostObjective:
    """A jitted objective for solvers outside JAX, counting its calls."""

    def __init__(self, fun: Objective, x0: jax.Array) -> None:
        self._value = jax.jit(fun).lower(x0).compile()
        self._both = jax.jit(jax.value_and_grad(fun)).lower(x0).compile()
        self.values = self.gradients = 0

    def value(self, x: np.ndarray) -> float:
        self.values += 1
        return float(self._value(x))

    def both(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        self.gradients += 1
        value, grad = self._both(x)
        return float(value), np.array(grad)

    def outcome(self, x: np.ndarray, iterations: int) -> Outcome:
        """The outcome of the solve that just ended; the counts start again."""
        outcome = Outcome(x, iterations, self.values, self.gradients)
        self.values = self.gradients = 0
        return outcome


def cg_descent(
    objective: HostObjective, x0: Any, gtol: float, maxiter: int, *, memory: int
) -> Outcome:
    """Hager and Zhang's CG_DESCENT, through pycgdescent."""
    import pycgdescent

    def both(out: np.ndarray, x: np.ndarray) -> float:
        value, out[:] = objective.both(x)
        return value

    def gradient(out: np.ndarray, x: np.ndarray) -> None:
        both(out, x)

    options = pycgdescent.OptimizeOptions(memory=memory, maxit=maxiter)
    result = pycgdescent.minimize(
        objective.value, np.array(x0), jac=gradient, funjac=both, tol=gtol, options=options
    )
    return objective.outcome(result.x, result.nit)


def scipy_minimize(
    objective: HostObjective, x0: Any, gtol: float, maxiter: int, *, method: str, bounds: Any = None
) -> Outcome:
    """`scipy.optimize.minimize`, stopping on the gradient alone."""
    import scipy.optimize

    options = {"gtol": gtol, "maxiter": maxiter}
    if method == "L-BFGS-B":
        options |= {"ftol": 0, "maxfun": 100 * maxiter}
    box = bounds and scipy.optimize.Bounds(*bounds)
    result = scipy.optimize.minimize(
        objective.both, np.array(x0), jac=True, method=method, bounds=box, options=options
    )
    return objective.outcome(result.x, result.nit)
