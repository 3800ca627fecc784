"""Judge where a fit ended, by a float64 Newton polish that shares no code with any solver."""

import jax
import numpy as np

SHARE = 0.01


class Judge:
    """It needs `jax_enable_x64`. The data are those that the solvers saw, widened."""

    def __init__(self, fun, x0, data):
        self._data = ()
        like = np.zeros(len(x0)), *(np.asarray(array, float) for array in data)
        self._value = jax.jit(fun).lower(*like).compile()
        gradient = jax.grad(fun)
        self._gradient = jax.jit(gradient)
        both = jax.jacfwd(lambda *inputs: (gradient(*inputs),) * 2, has_aux=True)
        self._derivatives = jax.jit(both).lower(*like).compile()

    def use(self, data):
        self._data = [jax.numpy.asarray(array, float) for array in data]

    def value(self, x):
        value = float(self._value(np.asarray(x, float), *self._data))
        return value if np.isfinite(value) else np.inf

    def gradient(self, x):
        return np.asarray(self._gradient(x, *self._data))

    def polish(self, x, iterations=400):
        """Levenberg's damping of Newton's step, on the Hessian scaled to a unit diagonal."""
        x, damping = np.asarray(x, float), 1e-9
        value = self.value(x)
        for _ in range(iterations):
            hessian, gradient = map(np.asarray, self._derivatives(x, *self._data))
            size = np.sqrt(np.abs(np.diag(hessian)))
            size[size == 0] = 1
            scaled = hessian / size[:, None] / size[None]
            if not (np.isfinite(scaled).all() and np.isfinite(gradient).all()):
                break
            values, basis = np.linalg.eigh(scaled)
            while damping < 1e20:
                trial = x - basis @ (gradient / size @ basis / (np.abs(values) + damping)) / size
                if (lower := self.value(trial)) < value:
                    break
                damping *= 10
            else:
                break
            x, value, damping = trial, lower, max(damping / 30, 1e-16)
        return x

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
