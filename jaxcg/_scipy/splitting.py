"""Run a traced function that asks the host for values, with no callback from compiled code.

What lies between two questions is compiled. A loop or a branch around a question runs in Python.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend.core import Literal, Primitive, jaxprs_in_params

from jaxcg._arrays.control import jaxpr_of

Answer = Callable[..., Any]  # of the name of a question, and its arrays
_Runner = Callable[[Answer, Sequence[Any]], Sequence[Any]]

_QUESTION = Primitive("ask_host")
_QUESTION.def_abstract_eval(lambda first, *_, name, shape: first.update(shape=shape))


def ask(name: str, shape: tuple[int, ...], *arrays: Array) -> Array:
    """The host's answer, of this shape and of the dtype of the first array."""
    return _QUESTION.bind(*arrays, name=name, shape=shape)


def split(function: Callable[..., Any], *like: Any) -> Callable[..., Any]:
    """`function` as `run(answer, *args)`. It may use up the buffers of its first argument."""
    closed, outputs = jax.make_jaxpr(function, return_shape=True)(*like)
    if not any(map(_asks, jaxpr_of(closed).eqns)):
        whole = jax.jit(function, donate_argnums=0)
        return lambda _, *args: whole(*args)
    run, structure = _runner(closed), jax.tree.structure(outputs)
    return lambda answer, *args: jax.tree.unflatten(structure, run(answer, jax.tree.leaves(args)))


def _asks(equation: Any) -> bool:
    inner = (part for jaxpr in jaxprs_in_params(equation.params) for part in jaxpr.eqns)
    return equation.primitive is _QUESTION or any(map(_asks, inner))


def _runner(closed: Any) -> _Runner:
    jaxpr = jaxpr_of(closed)
    stages: list[tuple[Sequence[Any], Sequence[Any], _Runner]] = []
    later = list(jaxpr.eqns)
    for asks, group in itertools.groupby(jaxpr.eqns, _asks):
        equations = list(group)
        del later[: len(equations)]
        if asks:
            stages += [(e.invars, e.outvars, _in_python(e)) for e in equations]
        else:
            stages.append(_compiled(jaxpr, equations, later))

    def run(answer: Answer, inputs: Sequence[Any]) -> Sequence[Any]:
        values = dict(
            zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs], strict=True)
        )

        def read(atoms: Sequence[Any]) -> list[Any]:
            return [atom.val if type(atom) is Literal else values[atom] for atom in atoms]

        for reads, writes, stage in stages:
            values.update(zip(writes, stage(answer, read(reads)), strict=True))
        return read(jaxpr.outvars)

    return run


def _compiled(jaxpr: Any, equations: list[Any], later: list[Any]) -> tuple[Any, Any, _Runner]:
    def variables(atoms: Any) -> dict[Any, None]:
        return dict.fromkeys(atom for atom in atoms if type(atom) is not Literal)

    made = variables(v for e in equations for v in e.outvars)
    wanted = variables([*jaxpr.outvars, *(v for e in later for v in e.invars)])
    reads = [v for v in variables(v for e in equations for v in e.invars) if v not in made]
    writes = [v for v in made if v in wanted]
    part = jaxpr.replace(constvars=[], invars=reads, outvars=writes, eqns=equations)
    call = jax.jit(functools.partial(jax.core.eval_jaxpr, part, ()))
    return reads, writes, lambda _, inputs: call(*inputs)


def _in_python(equation: Any) -> _Runner:
    params = equation.params
    if equation.primitive is _QUESTION:
        return lambda answer, inputs: [answer(params["name"], *inputs)]
    if equation.primitive.name == "cond":
        branches = list(map(_runner, params["branches"]))
        return lambda answer, inputs: branches[int(inputs[0])](answer, inputs[1:])
    assert equation.primitive.name == "while"
    goes_on, body = _runner(params["cond_jaxpr"]), _runner(params["body_jaxpr"])
    first, second = itertools.accumulate([params["cond_nconsts"], params["body_nconsts"]])

    def loop(answer: Answer, inputs: Sequence[Any]) -> Sequence[Any]:
        carry = inputs[second:]
        while goes_on(answer, [*inputs[:first], *carry])[0]:
            carry = body(answer, [*inputs[first:second], *carry])
        return carry

    return loop
