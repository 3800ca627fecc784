"""The length of one probe, along functions of one unknown whose rounding and noise are set."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from jaxcg._confirm import probe_length
from jaxcg._confirm.probe_length import Search
from jaxcg._confirm.reading import Reading
from jaxcg._confirm.rounding import Rounding

EPS = 1e-15
FIRST = 1e-5  # the first try; a move of 1 takes the unknown to zero
after_try = jax.jit(probe_length.after_try, static_argnums=3)


def rounding_of(level):
    """For values and slopes alike."""
    return Rounding(*np.array([EPS, level / EPS, level / EPS, 0, level / EPS, 0]))


def first_search():
    return Search.first(jnp.zeros((), float))


def probe(change, slope, *, level=1e-16, noisy=False, diagonal=1.0):
    """The outcome, the rounding and the lengths tried. `diagonal` is a curvature."""
    search, rounding, tried = first_search(), rounding_of(level), []
    while True:
        s = FIRST * np.exp(float(search.length))
        tried.append(s)
        first_order, sy = s * slope(0.0), s * (slope(s) - slope(0.0))
        facts = change(s), first_order, sy, 0, abs(first_order), diagonal * s * s, s
        read = Reading(*np.array(facts, float), np.False_, np.bool_(noisy))
        search, rounding, outcome = jax.device_get(after_try(search, rounding, read, EPS))
        if outcome.is_done:
            return outcome, rounding, tried


def outcome_of(search, *, sy, known_sy=0.0):
    read = Reading(*np.array([sy / 2, 0, sy, known_sy, 0, sy, FIRST]), np.False_, np.False_)
    return after_try(search, rounding_of(1e-16), read, EPS)[2]


def parabola(curvature):
    return lambda s: curvature * s * s / 2, lambda s: curvature * s


def test_a_probe_grows_until_it_is_clear_of_rounding():
    for curvature in 10.0 ** np.arange(-12, 13, 3):
        outcome, rounding, tried = probe(*parabola(curvature), diagonal=curvature)
        assert outcome.is_quadratic and outcome.sy >= rounding.clear_in_values and len(tried) <= 3
        assert_allclose(outcome.sy / tried[-1] ** 2, curvature)


def test_a_probe_stands_clear_of_rounding_in_the_gradient_too():
    outcome, rounding, tried = probe(*parabola(8e-5), diagonal=1e10)
    assert outcome.is_quadratic and outcome.sy >= rounding.along(1e10 * tried[-1] ** 2)
    assert len(tried) > 1 and len(probe(*parabola(8e-5))[2]) == 1


def test_a_probe_shrinks_until_it_is_on_the_parabola():
    outcome, _, tried = probe(
        lambda s: np.cosh(1e6 * s) - 1, lambda s: 1e6 * np.sinh(1e6 * s), diagonal=1e12
    )
    assert outcome.is_quadratic and not outcome.nonsmooth
    assert_allclose(outcome.sy / tried[-1] ** 2, 1e12, rtol=0.06)


def test_a_straight_slope_counts_at_once():
    outcome, _, tried = probe(lambda s: 1e-3 * s, lambda s: 1e-3)
    assert outcome.is_quadratic and len(tried) == 1


def test_a_curvature_that_is_mostly_known_is_tried_again_as_it_is():
    outcome = outcome_of(first_search(), sy=1e-10, known_sy=9e-11)
    assert not outcome.is_done and outcome.growth == 0


def test_a_plain_fall_ends_the_search_on_a_parabola_or_off_it():
    outcome, _, tried = probe(lambda s: -np.tanh(1e5 * s), lambda s: -1e5 / np.cosh(1e5 * s) ** 2)
    assert outcome.is_measured and len(tried) == 1


def test_a_steady_curvature_outweighs_values_that_miss_the_parabola():
    outcome, _, tried = probe(lambda s: 6e11 * s * s, lambda s: 1e12 * s)
    assert outcome.is_quadratic and len(tried) == 2


def test_a_kink_is_nonsmooth_even_where_f_is_too_coarse_to_show_it():
    for level in 10.0 ** np.arange(-16, -7):
        outcome, *_ = probe(abs, lambda s: 1 if s > 0 else -1, level=level)
        assert outcome.nonsmooth, level


def test_only_a_parabola_that_f_can_show_clears_the_suspicion_of_a_kink():
    search = first_search()._replace(nonsmooth=np.True_, too_long=np.float64(1))
    for sy, nonsmooth in [(1e-15, True), (1e-13, False)]:
        outcome = outcome_of(search, sy=sy)
        assert outcome.is_done and outcome.nonsmooth == nonsmooth


def test_a_symmetry_is_followed_only_until_rounding_shows():
    outcome, _, tried = probe(lambda s: 0, lambda s: 0, diagonal=1e6)
    assert not (outcome.is_measured or outcome.nonsmooth) and max(tried) < 0.1 and len(tried) <= 3


def test_an_unknown_that_is_not_read_costs_few_tries():
    outcome, _, tried = probe(lambda s: 0, lambda s: 0, diagonal=1e-300)
    assert not (outcome.is_measured or outcome.nonsmooth) and len(tried) <= 4


def test_the_edge_of_a_plateau_is_found():
    def change(s):
        return 0 if s < 0.9 else (s - 0.9) * (s - 0.9001)

    _, _, tried = probe(change, lambda s: 0 if s < 0.9 else 2 * s - 1.8001, diagonal=1e-300)
    assert min(map(change, tried)) < 0


def test_noise_found_by_a_short_try_reopens_the_long_ones():
    outcome, _, tried = probe(lambda s: s * s / 2 + 5e-11, lambda s: s, noisy=True)
    assert outcome.is_quadratic and not outcome.was_bracketed and tried[1] < tried[0] < tried[-1]


def test_noise_is_the_largest_change_that_no_slope_explains():
    outcome, rounding, tried = probe(lambda s: s * s / 2 + 1e-7, lambda s: s, noisy=True)
    assert_allclose(rounding.noise, 1e-7)
    assert outcome.is_quadratic and not outcome.nonsmooth and tried[-1] ** 2 > 1e-6


def test_a_slight_bias_in_the_gradient_is_noise_and_leaves_the_parabola_whole():
    for bias in (-6e-6, -3e-5, 2e-5):
        outcome, rounding, _ = probe(lambda s, b=bias: s * s / 2 + b * s, lambda s: s, noisy=True)
        assert outcome.is_quadratic and not (outcome.was_bracketed or outcome.nonsmooth)
        assert rounding.noise >= bias**2 / 2
