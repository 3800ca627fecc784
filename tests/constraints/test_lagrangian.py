"""The parts of a constrained solve, each against another calculation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxcg._constraints import lagrangian
from jaxcg._constraints.lagrangian import Terms
from jaxcg._constraints.tracing import Rows


@pytest.mark.parametrize("seed", range(5))
def test_it_is_the_least_over_slacks_and_never_above_f_where_feasible(seed):
    rng = np.random.default_rng(seed)
    values, multipliers, lower = rng.normal(size=(3, 8))
    upper = lower + np.array([0, 0, 1, 1, 3, np.inf, np.inf, 1])
    lower[-1], penalties = -np.inf, 10 ** rng.uniform(-1, 2, 8)
    terms = Terms(multipliers, penalties, np.float64(1))

    value, seen = lagrangian.value(np.float64(7), None, Rows(values, lower, upper), terms)
    slacks = np.linspace(np.maximum(lower, -40), np.minimum(upper, 40), 400_001)
    each = multipliers * (values - slacks) + penalties * (values - slacks) ** 2 / 2
    assert_allclose(value, 7 + each.min(0).sum(), atol=1e-5)
    assert_allclose(seen.distances, values - slacks[each.argmin(0), range(8)], atol=1e-3)
    assert_allclose(seen.estimates, multipliers + penalties * seen.distances, atol=1e-12)
    assert_allclose(seen.violations, values - np.clip(values, lower, upper))
    feasible = Rows(np.clip(values, lower, upper), lower, upper)
    assert lagrangian.value(np.float64(7), None, feasible, terms)[0] <= 7


def test_nan_in_a_value_or_a_limit_is_never_taken_for_slack():
    terms = Terms(np.zeros(1), np.ones(1), np.float64(1))
    for rows in np.where(np.eye(3), np.nan, [0, -1, 1])[..., None]:
        assert np.isnan(lagrangian.value(np.float64(0), None, Rows(*rows), terms)[0])
