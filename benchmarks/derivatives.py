"""A solve and the gradient of a function of its solution, beside JAXopt and Optimistix.

Run it with `python -m benchmarks.derivatives`. Each peer gets its L-BFGS and a CG linear solve.
"""

import argparse
import functools

import jax
import jax.numpy as jnp
import jaxopt
import lineax
import numpy as np
import optimistix

import jaxcg
from benchmarks.timing import best_time, compile_timed, print_table

TOL = 1e-8


def denoise(x, signal, stiffness=10.0):
    """Smooth total-variation denoising; the stiffness sets how many iterations it takes."""
    return jnp.sum((x - signal) ** 2) / 2 + stiffness * jnp.sum(jnp.sqrt(1 + jnp.diff(x) ** 2) - 1)


def ours(signal, tol=TOL, stiffness=10.0):
    options = {"gtol": tol / 10, "derivative": jaxcg.Implicit(rtol=tol)}
    return jaxcg.minimize(denoise, jnp.zeros_like(signal), (signal, stiffness), **options)


def with_jaxopt(signal):
    linear = functools.partial(jaxopt.linear_solve.solve_cg, tol=TOL)
    solver = jaxopt.LBFGS(denoise, tol=TOL * signal.size**0.5, implicit_diff_solve=linear)
    return solver.run(jnp.zeros_like(signal), signal).params


def with_optimistix(signal):
    return optimistix.minimise(
        denoise,
        optimistix.LBFGS(rtol=TOL, atol=TOL),
        jnp.zeros_like(signal),
        signal,
        adjoint=optimistix.ImplicitAdjoint(lineax.CG(rtol=TOL, atol=TOL)),
        tags=frozenset({lineax.positive_semidefinite_tag}),
        max_steps=2000,
        throw=False,
    ).value


def gradient_of(solve):
    return jax.grad(lambda signal: jnp.sum(jnp.sin(solve(signal))))


def noisy(n):
    return jnp.sin(jnp.linspace(0, 20, n)) + jax.random.normal(jax.random.key(0), (n,))


def race(n):
    signal, rows = noisy(n), []
    exact = gradient_of(lambda s: ours(s, 1e-12).x)(signal)
    ways = {"jaxcg": lambda s: ours(s).x, "JAXopt": with_jaxopt, "Optimistix": with_optimistix}
    programs = [compile_timed(gradient_of(solve), signal)[0] for solve in ways.values()]
    # In turns, so that a slow spell of the machine falls on all alike.
    rounds = [[best_time(program, signal)[1] for program in programs] for _ in range(10)]
    for name, program, seconds in zip(ways, programs, np.min(rounds, axis=0), strict=True):
        error = np.linalg.norm(program(signal) - exact) / np.linalg.norm(exact)
        rows.append([f"{n:,}", name, f"{error:.0e}", 1e3 * seconds])
    return [[*row, row[-1] / rows[0][-1]] for row in rows]


def memory(stiffness, n=10**5):
    def gradient(signal, stiffness):
        return gradient_of(lambda s: ours(s, stiffness=stiffness).x)(signal)

    signal = noisy(n)
    compiled, _ = compile_timed(gradient, signal, stiffness)
    finite = bool(jnp.isfinite(compiled(signal, stiffness)).all())
    vectors = compiled.memory_analysis().temp_size_in_bytes / (8 * n)
    return [int(ours(signal, stiffness=stiffness).nit), finite, vectors]


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    header = ["n", "Library", "Error of the gradient", "ms", "Ratio"]
    print_table(header, (row for n in (100, 10_000) for row in race(n)))
    header = ["Iterations at n = 100,000", "Finite", "Scratch, vectors"]
    print_table(header, (memory(stiffness) for stiffness in (2.0, 1000.0)))


if __name__ == "__main__":
    main()
