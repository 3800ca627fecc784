"""Tell progress from rounding noise, and decide when to give up.

Every threshold is relative, so rescaling f changes no decision.
"""

import jax.numpy as jnp
from jax import Array

from jaxcg._loop.state import Watch
from jaxcg._methods.searches.base import Line, Trial

# A fruitless iteration adds 1 to `idle` and a failed search adds this.
FAILURE = 6.0
_PATIENCE = 10.0
_LOST_ULPS = 8
# At the rounding floor the gradient is a random draw. Within this factor of the tolerance,
# a few more draws are worth making.
_NEAR_MISS = 300.0
_NEAR_MISS_PATIENCE = 50.0


def blank(fun: Array, largest_x: Array) -> Watch:
    """The watch before the start has been evaluated."""
    zero, no = jnp.zeros_like(largest_x), jnp.array(False)
    return Watch(fun, zero, jnp.maximum(largest_x, 1), fun, zero, fun, fun, zero, no, no)


def begin(watch: Watch, fun: Array, norm: Array) -> Watch:
    """The watch at the starting point."""
    return watch._replace(initial_fun=fun, initial_norm=norm, record_fun=fun, record_norm=norm)


def bottomless(watch: Watch, fun: Array) -> Array:
    """Whether f has fallen so far, by the scale of the start, that it must be unbounded."""
    limits, size = jnp.finfo(fun.dtype), jnp.abs(watch.initial_fun)
    reach = jnp.maximum(size, (watch.initial_norm * watch.initial_size).astype(fun.dtype))
    depth = jnp.minimum(reach * float(limits.eps) ** -2.5, float(limits.max) ** 0.9)
    return fun < -jnp.maximum(depth, 100 * size)


def noise(watch: Watch, fun: Array, eps: float) -> Array:
    """A change in f below this may be rounding."""
    # In half precision eps^⅔ would hide real progress, and sums are made in float32 anyway.
    rtol = min(eps ** (2 / 3), 200 * 2.0**-23 + 2 * eps)
    return jnp.maximum(rtol * jnp.abs(fun), watch.learned_noise)


def floor(watch: Watch, fun: Array, eps: float) -> Array:
    """A change in f below this is no evidence of anything."""
    return jnp.maximum(noise(watch, fun, eps), watch.rounding)


def headroom(watch: Watch, fun: Array, eps: float) -> Array:
    """How far f may rise. It is measured from records, so rises cannot add up."""
    start = watch.initial_fun + 16 * eps * jnp.abs(watch.initial_fun) + watch.learned_noise
    return jnp.maximum(jnp.minimum(watch.record_fun + noise(watch, fun, eps), start) - fun, 0)


def near_miss(watch: Watch, tolerance: Array) -> Array:
    return (watch.record_norm <= _NEAR_MISS * tolerance) & ~watch.disputed


def after_trial(watch: Watch, line: Line, trial: Trial, floor: Array) -> Watch:
    """Note whether the slopes promised a clear decrease that did not come."""
    promised = trial.step * -jnp.maximum(line.slope, trial.slope)
    broken = (promised > 30 * floor) & (trial.change > -0.01 * promised)
    # An upward slope nearer in explains whatever lay beyond it.
    return watch._replace(disputed=~trial.finite | broken | (watch.disputed & (trial.slope <= 0)))


def after_failure(watch: Watch, fun: Array, jump: Array, eps: float) -> Watch:
    """Learn the noise in f from its jump between neighbouring steps, if it can be noise."""
    most = max(eps**0.5 / 4, 4 * eps) * jnp.maximum(jnp.abs(watch.initial_fun), jnp.abs(fun))
    measured = jnp.where(jump <= most, jnp.minimum(10 * jump, most), 0)
    return watch._replace(
        learned_noise=jnp.maximum(watch.learned_noise, measured), idle=watch.idle + FAILURE
    )


def is_erratic(line: Line, trial: Trial, trials: Array, floor: Array, rounding: Array) -> Array:
    """Whether a step bears the marks of rounding.

    Either it was lost in x, or its search missed the minimum of a line too short to be
    anything but a parabola.
    """
    lost = trial.step * -line.slope <= _LOST_ULPS * rounding
    unmoved = (trial.change == 0) & (trial.slope == line.slope)
    missed = (trials > 2) | ((trials == 2) & (jnp.abs(trial.slope) > 0.01 * -line.slope))
    return lost | unmoved | (missed & (jnp.abs(trial.change) <= 10 * floor))


def after_step(
    watch: Watch, fun: Array, norm: Array, floor: Array, erratic: Array, tolerance: Array
) -> tuple[Watch, Array, Array]:
    """The watch at a new iterate, whether to restart, and whether to give up.

    Steps too small for f to show may still be sound, and conjugate gradients need thousands
    of them. So only an `erratic` one, which bore the marks of rounding, counts as fruitless.
    """
    gain = watch.record_fun - fun
    progress = (gain > floor) | (norm < 0.9 * watch.record_norm)
    # Any other iteration leaves a trace, so that `rounding` is measured for the next.
    idle = jnp.where(erratic, watch.idle + 1, jnp.maximum(watch.idle - 0.1, 0.1))
    idle = jnp.where(progress, 0, idle)
    patience = jnp.where(near_miss(watch, tolerance), _NEAR_MISS_PATIENCE, _PATIENCE)
    exhausted = idle > patience
    updated = watch._replace(
        record_fun=jnp.where(progress, jnp.minimum(fun, watch.record_fun), watch.record_fun),
        record_norm=jnp.where(progress, norm, watch.record_norm),
        learned_noise=jnp.where(gain > 1e3 * floor, 0, watch.learned_noise),
        idle=jnp.where(exhausted, patience - 2, idle),
        last_chance=exhausted | (watch.last_chance & ~progress),
    )
    return updated, exhausted, exhausted & watch.last_chance
