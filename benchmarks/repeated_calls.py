"""What a call of `minimize` costs once it is compiled, beside one trace of the objective.

Run it with `python -m benchmarks.repeated_calls`.
"""

import jax
import jax.numpy as jnp

import jaxcg
from benchmarks.timing import best_time, print_table


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def with_custom_rules(x):
    return jnp.sum(jax.nn.relu(x - 2) ** 2 + jax.nn.softplus(x) + jax.nn.softplus(-x))


def main():
    jax.config.update("jax_enable_x64", True)
    x0, rows = jnp.zeros(10), []
    for fun in (rosenbrock, with_custom_rules):
        jitted = jax.jit(fun)
        calls = [
            lambda f=fun: jax.make_jaxpr(jax.value_and_grad(f))(x0),
            lambda f=fun: jaxcg.minimize(f, x0, maxiter=0),
            lambda f=jitted: jaxcg.minimize(f, x0, maxiter=0),
        ]
        rows.append([fun.__name__, *(1e3 * best_time(call, least=50)[1] for call in calls)])
    print_table(["ms", "Tracing value and gradient", "A call", "A call on `jax.jit(fun)`"], rows)


if __name__ == "__main__":
    main()
