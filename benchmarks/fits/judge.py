"""Judge where a fit ended, by a float64 Newton polish that shares no code with any solver."""

import jax
import numpy as np
import scipy.optimize
import scipy.sparse.linalg

SHARE = 0.01
MOST_DENSE = 1000


class Judge:
    """It needs `jax_enable_x64`. The data are those that the solvers saw, widened."""

    def __init__(self, fun, bounds=None, nudge=0.0):
        """With a `nudge`, a polish starts that share off its point, and so leaves a saddle."""
        self._data, self._bounds, self._nudge = (), bounds or (-np.inf, np.inf), nudge
        gradient = jax.grad(fun)
        self._value, self._gradient = jax.jit(fun), jax.jit(gradient)
        self._hessian = jax.jit(jax.jacfwd(gradient))
        self._product = jax.jit(
            lambda x, v, *data: jax.jvp(lambda x: gradient(x, *data), (x,), (v,))[1]
        )

    def use(self, data):
        self._data = [jax.numpy.asarray(array, float) for array in data]

    def value(self, x):
        value = float(self._value(np.asarray(x, float), *self._data))
        return value if np.isfinite(value) else np.inf

    def gradient(self, x):
        return np.asarray(self._gradient(x, *self._data))

    def hessian(self, x):
        return np.asarray(self._hessian(x, *self._data))

    def polish(self, x, iterations=400):
        """Levenberg's damping of Newton's step, in the unknowns that no bound holds."""
        x, damping = np.asarray(x, float), 1e-9
        moves = np.random.default_rng(0).normal(size=len(x)) * np.where(x == 0, 1, x)
        x = np.clip(x + self._nudge * moves, *self._bounds)
        value = self.value(x)
        for _ in range(iterations):
            gradient = self.gradient(x)
            free = np.where(gradient > 0, x > self._bounds[0], x < self._bounds[1])
            steps = self._dense_steps if len(x) <= MOST_DENSE else self._iterative_steps
            if (step := steps(x, free * gradient, free)) is None:
                break
            while damping < 1e20:
                trial = np.clip(x - step(damping), *self._bounds)
                if (lower := self.value(trial)) < value:
                    break
                damping *= 10
            else:
                break
            x, value, damping = trial, lower, max(damping / 30, 1e-16)
        return x

    def _dense_steps(self, x, gradient, free):
        """The step for each damping, on the Hessian scaled to a unit diagonal."""
        hessian = self.hessian(x) * np.outer(free, free)
        size = np.sqrt(np.abs(np.diag(hessian)))
        size[size == 0] = 1
        scaled = hessian / size[:, None] / size[None]
        if not (np.isfinite(scaled).all() and np.isfinite(gradient).all()):
            return None
        values, basis = np.linalg.eigh(scaled)
        return lambda damping: basis @ (gradient / size @ basis / (np.abs(values) + damping)) / size

    def _iterative_steps(self, x, gradient, free):
        def product(v):
            return free * np.asarray(self._product(x, free * v, *self._data))

        size = np.abs(product(np.random.default_rng(0).normal(size=len(x)))).mean()

        def step(damping):
            damped = scipy.sparse.linalg.LinearOperator(
                2 * x.shape, lambda v: product(v) + damping * size * v, dtype=float
            )
            return scipy.sparse.linalg.cg(damped, gradient, rtol=1e-8, maxiter=5000)[0]

        return step

    def resolution(self, x, eps):
        """How much f changes when x is off by a few roundings, or f by a few of its own."""
        signs, value = np.random.default_rng(0).choice([-1, 1], (8, len(x))), self.value(x)
        changes = [abs(self.value(x * (1 + 8 * eps * sign)) - value) for sign in signs]
        return np.median(changes) + 8 * eps * abs(value)

    def is_as_good(self, x, best, eps, by_parameters):
        """Within 1% in every parameter, or else in f as far as the precision can tell."""
        near = bool(np.all(np.abs(x - best) <= SHARE * np.abs(best)))
        if by_parameters:
            return near
        lowest, resolution = self.value(best), self.resolution(best, eps)
        # A share of a minimum of zero means nothing.
        exact = abs(lowest) <= self.resolution(best, 1e-12)
        return self.value(x) - lowest <= SHARE * abs(lowest) + resolution or (exact and near)

    def is_minimum(self, x, eps, by_parameters):
        """Whether a polish from x fails to go clearly lower."""
        polished = self.polish(x)
        fall = self.value(x) - self.value(polished)
        return fall <= self.resolution(polished, eps) or self.is_as_good(
            x, polished, eps, by_parameters
        )


class DifferencingJudge(Judge):
    """For an objective that JAX differentiates only once."""

    def hessian(self, x):
        return scipy.optimize.approx_fprime(x, self.gradient, 1e-6 * (np.abs(x) + 1e-6))
