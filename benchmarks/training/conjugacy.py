"""`jaxcg.minibatch` with a conjugate gradient rule for β, in place of its fixed momentum."""

import jax
import jax.numpy as jnp
import optax
from optax.tree import sub, vdot

import jaxcg
from jaxcg._optax.stochastic.direction import scale_by_kronecker
from jaxcg._optax.stochastic.optimiser import assembled

RULES = {
    "β of Dai-Liao": jaxcg.dai_liao().direction.rule,
    "β of modified PRP": jaxcg.modified_prp().direction.rule,
    "β = 0": lambda p: 0 * p.gg,
}
# Noise in the gradients would else make the directions grow without bound.
MOST_BETA = 0.95


def optimiser(steps, index):
    scaling = scale_by_kronecker(momentum=0.0)

    def init(params):
        zeros = optax.tree.zeros_like(params)
        return scaling.init(params), zeros, zeros, zeros, jnp.zeros(())

    def update(g, state, params=None, **extra):
        inner, last_g, last_z, d, dd = state
        z, inner = scaling.update(g, inner, params, **extra)
        y, gg, gd = sub(g, last_g), vdot(g, z), vdot(g, d)
        of_gradients = gg, vdot(z, y), vdot(sub(z, last_z), y), gd, vdot(d, y), dd
        # With no misfit t is L, as it is on nearly every problem, and the step's length cancels.
        products = jaxcg.Products(*of_gradients, vdot(last_g, last_z), vdot(last_g, d), 1, 0, 0)
        beta = jnp.stack([rule(products) for rule in RULES.values()])[index]
        beta = jnp.clip(jnp.nan_to_num(beta), 0, MOST_BETA)
        d = jax.tree.map(lambda z, d: beta * d - z, z, d)
        return optax.tree.scale(-1, d), (inner, g, z, d, gg - 2 * beta * gd + beta**2 * dd)

    return assembled(optax.GradientTransformationExtraArgs(init, update), steps)
