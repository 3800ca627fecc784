"""A user's own β rule is traced on every call too, since it may read a setting that changes."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._methods.directions import beta
from jaxcg._methods.directions.conjugate import ConjugateGradient, checked_beta
from jaxcg._methods.factories import Method
from jaxcg._objective.signature import Signature, signature


@dataclasses.dataclass(frozen=True)
class _TracedRule:
    rule: beta.Rule = dataclasses.field(compare=False)
    signature: Signature

    def __call__(self, products: beta.Products) -> Array:
        return self.rule(products)


def as_of_now(method: Method | None) -> Method | None:
    """The same method, equal to another only if their rules now compute the same."""
    if method is None or not isinstance(method.direction, ConjugateGradient):
        return method
    rule = method.direction.rule
    if getattr(rule, "__module__", None) == beta.__name__:
        return method
    products = beta.Products(*[jnp.zeros(())] * len(beta.Products._fields))
    with jax.numpy_dtype_promotion("standard"):  # the solve may be in a lower precision
        traced = jax.make_jaxpr(lambda p: checked_beta(rule(p), p))(products)
    direction = dataclasses.replace(method.direction, rule=_TracedRule(rule, signature(traced)))
    return dataclasses.replace(method, direction=direction)
