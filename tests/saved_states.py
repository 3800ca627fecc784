"""How the states in data/ were made: four steps in, with x after two more.

Users hold states like these, so never write the file again. A new format gets a new file, from
`python -m tests.saved_states`, and a migration that still opens the old one.
"""

import functools
import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcg
from tests.common import KINDS, START, rosenbrock

PATH = pathlib.Path(__file__).parent / "data" / "states-format-1.npz"


def solver_case(method):
    solver = jaxcg.Solver(rosenbrock, method)

    def advance(pair):
        state = solver.step(pair[1])
        return state.x, state

    return (jnp.asarray(START), solver.init(START)), advance


def optax_case(make):
    optimiser = optax.with_extra_args_support(make())

    def advance(pair):
        x, state = pair
        value, grad = jax.value_and_grad(rosenbrock)(x)
        updates, state = optimiser.update(
            grad, state, x, value=value, grad=grad, value_fn=rosenbrock
        )
        return x + updates, state

    return (jnp.asarray(START), optimiser.init(jnp.asarray(START))), advance


CASES = {
    **{method: functools.partial(solver_case, method) for method in KINDS},
    "as_optax": functools.partial(optax_case, lambda: jaxcg.as_optax("dai-liao")),
    "as_optax auto": functools.partial(optax_case, jaxcg.as_optax),
    "scale_by_cg": functools.partial(
        optax_case, lambda: optax.chain(jaxcg.scale_by_cg(), optax.scale(-1e-4))
    ),
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    arrays = {}
    for name, make in CASES.items():
        pair, advance = make()
        pair = advance(advance(advance(advance(pair))))
        for path, leaf in jax.tree.leaves_with_path(pair):
            arrays[name + jax.tree_util.keystr(path)] = leaf
        arrays[f"{name} later"] = advance(advance(pair))[0]
    with PATH.open("xb") as file:
        np.savez_compressed(file, **arrays)
