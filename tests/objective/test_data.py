"""What `fun` computes from its arguments is what a plain call computes."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcg
from jaxcg._objective import narrowing
from jaxcg._objective.tracing import Functions, trace
from tests.common import compilations

pytestmark = pytest.mark.usefixtures("lenient", "float32")
COUNT = np.arange(200)
TIMES, LEVELS = 1.7e9 + COUNT, 2 + COUNT / 2
POINT = np.array([0.5, 2], np.float32)


def traced(fun, *args):
    program, operands = trace(Functions(fun, None, False, None), POINT, args)
    return program, program.objective(operands, POINT).fun


def line(p, t, y):
    return jnp.mean((p[0] + p[1] * (t - t[0]) - y) ** 2)


def in_place(t):
    t -= t[0]
    return t


YEAR = 1.7e9 + np.random.default_rng(0).uniform(0, 3e7, 200)
TABLE = pd.DataFrame({"t": TIMES, "y": LEVELS, "site": "north"}, index=COUNT[::-1])
GAPPY = np.ma.masked_greater(LEVELS, 50)
SUMS = {
    "from the first": (lambda t: t - t[0], TIMES),
    "in place": (in_place, TIMES),
    "from a number": (lambda t, t0: t - t0, TIMES, 1.7e9 + 3),
    "from an integer": (lambda t, t0: t - t0, TIMES, np.int64(1_700_000_003)),
    "from a constant": (lambda t0: TIMES - t0, 1.7e9 + 3),
    "seconds of the minute": (lambda t: t % 60, YEAR),
    "durations": (lambda start, end: end - start, YEAR, YEAR + 7),
    "a column": (lambda table: table[:, 0] - table[:, 0].mean(), np.c_[TIMES, LEVELS]),
    "an unread column": (lambda table: table[:, 1], np.c_[TIMES, LEVELS]),
    "nested": (lambda d: (d["t"][0] - 2459000) * 1e4, {"t": [2459000 + COUNT / 1e4]}),
    "nanoseconds": (lambda t: (t - t.min()) / 1e9, (1_700_000_000 + COUNT) * 10**9),
    "a product": (lambda a, b: a * b / 1e9, COUNT + 10**5, COUNT + 10**5),
    "a ratio": (lambda a, b: a / b, 1e-60 * LEVELS, 1e-61),
    "dates": (lambda t: (t - t[0]).astype(float), COUNT.astype("datetime64[D]")),
    "a series": (lambda s: (s - s.iloc[0]) / s.std() + s[0] - 1.7e9, TABLE["t"]),
    "a frame": (lambda f: f.y * (f["t"] - f["t"].min())[f.site == "north"], TABLE),
    "a mask": (lambda y: y.compressed() - y.mean() / 2, GAPPY),
}


@pytest.mark.parametrize("name", SUMS)
def test_numpy_arithmetic_is_done_in_64_bits(name):
    compute, *args = SUMS[name]

    def fun(p, *args):
        return (p[0] * compute(*args)).sum() + (compute(*args) * p[1]).sum()

    expected = 2.5 * np.sum(compute(*jax.tree.map(lambda a: a.copy() if a is TIMES else a, args)))
    for _ in "12":
        assert_allclose(traced(fun, *args)[1], expected, rtol=1e-5)
    assert TIMES[0] == 1.7e9


def test_unix_times_at_every_door():
    args, zeros = (TIMES, LEVELS), np.zeros(2)
    solver, opt = jaxcg.Solver(line), jaxcg.as_optax()
    assert_allclose(jaxcg.minimize(line, zeros, args).x, [2, 0.5], rtol=1e-4)
    with compilations() as compiled:
        assert_allclose(jaxcg.minimize(line, zeros, (1.0 * COUNT, 2 * LEVELS)).x, [4, 1], rtol=1e-4)
    assert not compiled
    assert_allclose(solver.init(zeros + 1, args).fun, np.mean((1 + COUNT - LEVELS) ** 2))
    assert_allclose(jaxcg.multistart(line, zeros[None], args).best.x, [2, 0.5], rtol=1e-4)
    covariance = np.linalg.inv(np.vander(COUNT, 2, True).T @ np.vander(COUNT, 2, True) / 100)
    assert_allclose(jaxcg.uncertainty(line, [2, 0.5], args).covariance, covariance, rtol=1e-4)
    x, state = jnp.zeros(2), opt.init(zeros)
    for _ in range(2):
        value, grad = jax.value_and_grad(line)(x, *args)
        more = {"value": value, "grad": grad, "value_fn": line, "t": TIMES, "y": LEVELS}
        updates, state = opt.update(grad, state, x, **more)
        x += updates
    assert state.value < 10 and abs(x[1] - 0.5) < 0.02


def scanned(p, y, spread, power):
    centre, variance = y.mean(), spread**2

    def step(total, seen):
        return total + (p[0] - seen + centre) ** 2 / variance, None

    return jax.lax.scan(step, 0.0, y)[0] + p[1] ** (power / 2)


FUNCTIONS = {
    "centred": lambda p, y, spread, power: jnp.sum((p[0] - (y - y.mean()) / spread**2) ** 2),
    "scanned": scanned,
    "counted": lambda p, y, *_: p[0] * (y > 0).sum() + p[(y[0] > 0).astype(int)],
    "looked up": lambda p, y, *_: (2 * y)[p[1].astype(int)] * p[0],
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_new_data_give_the_same_program_in_one_trace(name):
    rng, calls, programs = np.random.default_rng(0), [], set()

    def fun(p, *args, name=FUNCTIONS[name]):
        calls.append(1)
        return name(p, *args)

    fun.__wrapped__ = FUNCTIONS[name]
    for _ in range(5):
        calls.clear()
        args = rng.normal(size=9), *rng.uniform(1, 2, 2).tolist()
        program, value = traced(fun, *args)
        programs.add(program.signature)
        assert_allclose(
            value, FUNCTIONS[name](jnp.array(POINT), jnp.array(args[0]), *args[1:]), 1e-5
        )
    assert len(programs) == len(calls) == 1


def test_one_argument_that_must_be_traced_holds_back_no_other():
    def fun(p, t, table):
        return jnp.sum(p[0] * (t - t[0])) + (2 * table)[p[1].astype(int)]

    assert_allclose(traced(fun, TIMES, LEVELS)[1], COUNT.sum() / 2 + 6)


@pytest.mark.parametrize(
    ("fun", "data", "what"),
    [
        (lambda p, t: jnp.sum(p[0] * t), TIMES, r"spans 199 near 1.7e\+09"),
        (lambda p, t: jnp.sum(p[0] * (t - jnp.mean(t))), TIMES, "spans 199"),
        (jax.jit(lambda p, t: jnp.sum(p[0] * (t - t[0]))), TIMES, "spans 199"),
        (lambda p, t: jnp.sum(t @ p), np.c_[LEVELS, TIMES], "spans 199"),
        (lambda p, t: jnp.sum(p[0] * t), TABLE["t"], "spans 199"),
        (lambda p, t: jnp.sum(p[0] * t), TIMES.astype(int), "spans 199"),
        (lambda p, t: jnp.sum(p[0] * t), np.array([1, 3 * 10**9]), "holds 3000000000"),
        (lambda p, t: jnp.sum(p[0] * t), np.array([1, 1e40]), r"holds 1e\+40"),
    ],
)
@pytest.mark.filterwarnings("ignore:overflow")
def test_what_32_bits_spoil_is_named(fun, data, what):
    for _ in "12":
        with pytest.warns(UserWarning, match=rf"`args\[0\]` {what}.*jax_enable_x64") as caught:
            traced(fun, data)
    assert caught[-1].filename == __file__
    with jax.enable_x64(True):
        traced(fun, data)


def test_data_for_each_start_are_checked_too():
    def solve(rows):
        return jax.eval_shape(
            lambda: jaxcg.multistart(line, np.zeros((2, 2)), (rows, LEVELS), args_axes=(0, None))
        )

    with pytest.warns(UserWarning, match=r"`args\[0\]` spans 199"):
        solve(np.stack([TIMES, TIMES + 1e8]))
    with pytest.raises(TypeError, match=r"`args\[0\]` is a masked array"):
        solve(np.ma.stack([GAPPY, GAPPY]))


def test_ordinary_data_lose_nothing():
    rng = np.random.default_rng(0)
    for data in [
        *(rng.normal(size=shape) for shape in [(), 0, 1, 2, (2, 9999), (9999, 2), (30, 30, 3)]),
        *(np.linspace(2019, 2020, 366), rng.lognormal(10, 2, 99), YEAR, YEAR.astype(int), COUNT),
        *(np.full(9, 0.1), np.array([0.3, 0.1 + 0.2]), 1e6 + COUNT[:9], np.exp(-COUNT * 1.0)),
        *(np.array([np.nan, np.inf, 1]), np.full(3, np.nan), np.zeros(3), 1.7e9, 1j, np.inf),
    ]:
        assert narrowing.loss_in(data) is None, data


def test_a_mask_is_never_dropped():
    def fun(p, data):
        return jnp.sum(jnp.exp(data["y"] / 99) * p[0])

    for function in (fun, jax.jit(fun)):
        whole = traced(function, {"y": LEVELS})[1]
        assert traced(function, {"y": np.ma.array(LEVELS)})[1] == whole
        assert traced(function, {"y": TABLE["y"]})[1] == whole
        with pytest.raises(TypeError, match=r"`args\[0\]\['y'\]` is a masked array.*compressed"):
            traced(function, {"y": GAPPY})
    with pytest.raises(TypeError, match="`x0` has masked entries"):
        jaxcg.minimize(jnp.sum, GAPPY)


def test_an_integer_start_does_not_wrap():
    for start in (np.array([3 * 10**9]), [3 * 10**9], pd.Series([3 * 10**9]), [10**30]):
        assert_allclose(jaxcg.minimize(jnp.sum, start, maxiter=0).x, float(start[0]), rtol=1e-7)


def aligned(size):
    """JAX shares the memory of such an array."""
    room = np.zeros(size + 16, np.float32)
    return room[-room.ctypes.data % 64 // 4 :][:size]


def test_no_buffer_is_read_after_the_call():
    y, start = aligned(400_000), aligned(1)

    def fun(x, y):
        return jnp.mean(jnp.cosh((x - y) / 9))

    ends = []
    for y[:] in range(8):
        start[:] = y[0] + 1
        ends.append(jaxcg.minimize(fun, start, y, gtol=None).x)
        ends.append(jaxcg.minimize(lambda x: fun(x, y), start).x)
    y[:] = start[:] = 99
    assert_allclose(np.reshape(ends, (8, 2)).T, [range(8)] * 2, atol=0.01)
    state = jaxcg.Solver(fun).init(start, y)
    start[:] = 0
    assert_array_equal(state.x, 99)


@dataclasses.dataclass(frozen=True)
class Frozen:
    target: dataclasses.InitVar[float]

    def __post_init__(self, target):
        object.__setattr__(self, "held", target)

    def __call__(self):
        return np.float32(self.held)


class Slotted(Frozen):
    __slots__ = ["held"]


class Partial(functools.partial):
    __call__ = Frozen.__call__


class Tuple(tuple):
    __call__ = Frozen.__call__


def test_callbacks_that_may_differ_share_no_program():
    def holding(made, value):
        made.held = value
        return made

    def on_itself(value):
        def callback():
            return np.float32(callback.held)

        return holding(callback, value)

    def signature(callback):
        scalar = jax.ShapeDtypeStruct((), np.float32)
        return traced(lambda p: p[0] * jax.pure_callback(callback, scalar))[0].signature

    makers = [Frozen, Slotted, lambda value: Frozen(value).__call__]
    makers += [lambda value: holding(Partial(int), value), lambda value: holding(Tuple(), value)]
    for make in (*makers, on_itself):
        assert signature(make(1.0)) != signature(make(2.0))
        assert signature(make(0.0)) != signature(make(-0.0))
    for make in makers:
        assert signature(make(1.0)) == signature(make(1.0))
