"""The time to the value that `optax.lbfgs` has after 120 steps and after 500."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcg
from benchmarks.timing import best_time, compile_timed

STEPS, NEAR, MOST_STEPS = (120, 500), 1e-4, 1000
METHODS = {"auto": "auto", "dai-liao": jaxcg.dai_liao(preconditioner="kronecker")}


def objective(model):
    def fun(params, data):
        return model.loss(params, data) + model.decay / 2 * optax.tree.norm(params, squared=True)

    return fun


def inputs_of(model):
    return jax.device_put((model.params, tuple(array[: model.rows] for array in model.train)))


def step(optimiser, fun, params, state, data):
    loss = functools.partial(fun, data=data)
    value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
    updates, state = optimiser.update(grad, state, params, value=value, grad=grad, value_fn=loss)
    return optax.apply_updates(params, updates), state


def peer_values(fun, params, data, steps):
    def advance(index, carry):
        params, state = step(optax.lbfgs(), fun, *carry[:2], data)
        return params, state, carry[2].at[index].set(optax.tree.get(state, "value"))

    first = params, optax.lbfgs().init(params), jnp.full(max(STEPS), jnp.inf)
    return jax.lax.fori_loop(0, steps, advance, first)[2]


def path_to(goal, solver, params, data):
    """The value and the gradients so far, at each iteration up to the goal."""
    state, path = solver.init(params, (data,)), []
    while state.fun > goal and state.status == jaxcg.Status.RUNNING:
        state = solver.step(state, (data,))
        path.append((float(state.fun), int(state.njev)))
    return np.array(path)


def solve(solver, params, data):
    return solver.run(solver.init(params, (data,)), (data,))


def race(make, seeds, methods):
    """For each seed, method and goal: the ratio of times, and our gradients over its steps."""
    fun = jax.jit(objective(make(np.random.default_rng(0))))
    theirs = jax.jit(functools.partial(peer_values, fun))
    table = np.full((seeds, len(methods), len(STEPS), 2), np.inf)
    for seed in range(seeds):
        inputs = inputs_of(make(np.random.default_rng(seed)))
        values = np.asarray(theirs(*inputs, steps=max(STEPS)))
        goals = [values[most - 1] + NEAR * abs(values[most - 1]) for most in STEPS]
        solvers = [functools.partial(jaxcg.Solver, fun, METHODS[name]) for name in methods]
        paths = [path_to(goals[-1], made(maxiter=MOST_STEPS), *inputs) for made in solvers]
        for column, goal in enumerate(goals):
            steps = int(np.argmax(values <= goal)) + 1
            ends = {i: np.argmax(p[:, 0] <= goal) for i, p in enumerate(paths) if p[-1, 0] <= goal}
            calls = [functools.partial(solve, solvers[i](maxiter=k + 1)) for i, k in ends.items()]
            calls.append(functools.partial(theirs, steps=steps))
            seconds = [best_time(call, *inputs, budget=0.5)[1] for call in calls]
            for (row, end), ours in zip(ends.items(), seconds, strict=False):
                table[seed, row, column] = ours / seconds[-1], paths[row][end, 1] / steps
    return table


def as_optax_costs(make):
    """The state in multiples of the parameters, and the time to compile over the peer's."""
    model, seconds = make(np.random.default_rng(0)), []
    params, data = inputs_of(model)
    for optimiser in (optax.lbfgs(), jaxcg.as_optax()):
        jax.clear_caches()
        state = optimiser.init(params)
        one_step = functools.partial(step, optimiser, objective(model))
        seconds.append(compile_timed(one_step, params, state, data)[1])
    return optax.tree.size(state) / optax.tree.size(params), seconds[1] / seconds[0]
