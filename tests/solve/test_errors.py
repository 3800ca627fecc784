"""Mistakes fail before any solving, naming the argument and the remedy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from tests.common import START, rosenbrock


def opaque_gradient(x):
    return jax.pure_callback(lambda x: 2 * x, jax.ShapeDtypeStruct(x.shape, x.dtype), x)


def looping(x):
    return jax.lax.while_loop(lambda v: v > 1, lambda v: v / 2, jnp.sum(x**2))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"fun": 3}, "`fun`.*pass a function"),
        ({"fun": lambda x: x**2}, r"`fun`.*shape \(5,\).*sum"),
        ({"fun": lambda x: x.sum().astype(complex)}, "`fun`.*complex128.*real"),
        ({"fun": lambda x: None}, "`fun` returned a NoneType"),
        ({"fun": lambda x: (x.sum(), x)}, "has_aux=True"),
        ({"fun": lambda x: np.linalg.norm(np.asarray(x))}, "cannot trace `fun`.*as_scipy"),
        ({"fun": lambda x: x[0] if x[0] > 0 else -x[0]}, "cannot trace `fun`.*jnp.where"),
        ({"fun": looping}, "cannot differentiate `fun`.*`jac`"),
        ({"fun": lambda x: (x.sum(), "note"), "has_aux": True}, "aux may hold only arrays"),
        ({"has_aux": True}, r"has_aux=True.*\(value, aux\)"),
        ({"jac": True}, r"jac=True.*\(value, gradient\)"),
        ({"jac": "2-point"}, "`jac`.*None to use jax.grad"),
        ({"jac": lambda x: x[:2]}, "`jac`.*shaped like `x0`"),
        ({"jac": lambda x: {"x": x}}, "`jac`.*shaped like `x0`"),
        ({"jac": opaque_gradient, "method": "newton-spectral"}, "`method` needs second.*auto"),
        ({"x0": []}, "`x0` is empty"),
        ({"x0": {"a": np.zeros(0)}}, "`x0` is empty"),
        ({"x0": {"a": 1.0, "b": "two"}}, r"`x0\['b'\]` is a str.*`args`"),
        ({"method": "dai-lio"}, "`method`.*Did you mean 'dai-liao'"),
        ({"method": jaxcg.dai_liao}, r"`method`.*dai_liao\(\)"),
        ({"method": jaxcg.conjugate_gradient(lambda p: jnp.ones(2))}, "`beta`.*one real number"),
        ({"method": jaxcg.lbfgs(preconditioner=lambda v: v[:1])}, "`preconditioner`.*like `x0`"),
        ({"gtol": -1}, r"`gtol`.*\[0, inf\]"),
        ({"grtol": np.nan}, "`grtol`"),
        ({"maxiter": 2.5}, "`maxiter`.*whole number"),
        ({"maxiter": -1}, "`maxiter`.*0 or more"),
        ({"norm": 1}, "`norm`.*inf or 2"),
        ({"history": "all"}, "`history`.*iterates"),
        ({"history": "iterates", "x0": np.ones(10**6), "maxiter": 10**7}, "`history`.*`maxiter`"),
        ({"callback": True}, "`callback`.*function"),
        ({"derivative": "implicit"}, "`derivative`.*Implicit"),
    ],
)
def test_mistakes_in_a_call(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxcg.minimize(**{"fun": rosenbrock, "x0": START} | change)


@pytest.mark.parametrize(
    ("factory", "options"),
    [
        (jaxcg.strong_wolfe, {"slope_rtol": 0.5}),
        (jaxcg.weak_wolfe, {"curv_rtol": 1}),
        (jaxcg.improved_wolfe, {"slope_rtol": "small"}),
        (jaxcg.backtracking, {"shrink": 1}),
        (jaxcg.backtracking, {"memory": -1}),
        (jaxcg.dai_liao, {"truncation": 1}),
        (jaxcg.dai_liao, {"t": -1}),
        (jaxcg.dai_liao, {"line_search": "wolfe"}),
        (jaxcg.dai_liao, {"preconditioner": np.eye(2)}),
        (jaxcg.modified_prp, {"damping": -1}),
        (jaxcg.modified_fr, {"threshold": 0}),
        (jaxcg.newton_spectral, {"weight": 2}),
        (jaxcg.newton_spectral, {"hessian": "sparse"}),
        (jaxcg.spectral, {"step": "medium"}),
        (jaxcg.lbfgs, {"memory": 0}),
        (jaxcg.conjugate_gradient, {"beta": "fletcher"}),
        (jaxcg.Implicit, {"maxiter": 0}),
        (jaxcg.as_optax, {"batch_fraction": 0}),
        (jaxcg.as_optax, {"preconditioner": "adam"}),
        (jaxcg.scale_by_cg, {"method": "lbfgs"}),
        (jaxcg.scale_by_cg, {"max_momentum": -1}),
    ],
)
def test_options_out_of_range(factory, options):
    with pytest.raises((TypeError, ValueError), match=f"`{next(iter(options))}`"):
        factory(**options)


def test_the_objectives_own_error_comes_through():
    def fun(x, n):
        raise ValueError("mine")

    with pytest.raises(ValueError, match=r"^mine"):
        jaxcg.minimize(fun, START, 3)
