"""What one thread or device does with its share of the starts: their hops, and their solves."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from jaxcg._arrays import vectors
from jaxcg._arrays.box import VectorBox
from jaxcg._arrays.scalar_packing import fuses_loops
from jaxcg._arrays.vectors import Vector
from jaxcg._checks import check_fits
from jaxcg._derivatives.implicit_constraints import Solution
from jaxcg._drivers.traced import Loop
from jaxcg._loop.limits import Limits
from jaxcg._loop.result import Result
from jaxcg._multistart import chains, constrained
from jaxcg._multistart.batch import take
from jaxcg._multistart.chains import Chain, Course
from jaxcg._multistart.lanes import (
    PASSES_PER_REFILL,
    Report,
    Solves,
    each_start,
    solve_in_lanes,
    solve_in_turn,
)
from jaxcg._multistart.region import region_of
from jaxcg._objective.program import Operands, Program
from jaxcg._solve.options import Settings
from jaxcg._solve.traced_calls import bind

# The lanes' states should fit a CPU's cache, or fill an accelerator: bytes, and most lanes.
_CPU_LANES = 2**21, 128
_ACCELERATOR_LANES = 2**29, 16_384
# A lane that is refilled fewer times than this mostly waits for the last solve.
_LEAST_STARTS_PER_LANE = 4


@dataclasses.dataclass(frozen=True)
class Plan:
    """The options that shape the compiled program."""

    settings: Settings
    per_start: tuple[bool, ...]  # for each operand
    batch_size: int | None
    calls_host: bool  # whether the objective has a callback

    @property
    def is_in_turn(self) -> bool:
        """Lanes share the cost of launching kernels, which a fused loop does not have.

        They also need a rule for `vmap`, which a callback may lack.
        """
        return self.batch_size is None and (fuses_loops() or self.calls_host)

    @property
    def least_in_a_chunk(self) -> int:
        return 1 if self.is_in_turn else _LEAST_STARTS_PER_LANE * (self.batch_size or _CPU_LANES[1])

    def operands_of(self, start: Array | int, operands: Operands) -> Operands:
        pairs = zip(operands, self.per_start, strict=True)
        return tuple(operand[start] if mine else operand for operand, mine in pairs)


class Hopping(NamedTuple):
    """The options of hops. They are operands, so new values compile nothing."""

    hops: Any
    seed: Any


class Starts(NamedTuple):
    """All that belongs to each start, along a leading axis, however they are then shared out."""

    x: ArrayTree
    course: Course | None

    @property
    def number(self) -> int:
        return len(jax.tree.leaves(self.x)[0])


def starts_of(program: Program, limits: Limits, x0s: ArrayTree, hopping: Hopping | None) -> Starts:
    starts, layout = Starts(x=x0s, course=None), program.layout
    if hopping is None:
        return starts
    first = layout.pack(take(x0s, 0))
    box = limits.bounds and VectorBox.of(layout, limits.bounds, first)
    rows = jax.vmap(lambda x0: vectors.ravel(layout.pack(x0)))(x0s)
    region, key = region_of(rows, box), jax.random.key(hopping.seed)

    def course(index: Array) -> Course:
        own = jax.random.key_data(jax.random.fold_in(key, index))
        return Course(hops=jnp.int32(hopping.hops), key=own, region=region)

    return starts._replace(course=jax.vmap(course)(jnp.arange(starts.number)))


def solver(
    program: Program,
    plan: Plan,
    report: Report | None,
    operands: Operands,
    limits: Limits,
    starts: Starts,
) -> Callable[[Operands, Limits, Starts], Solution]:
    """What solves some of these starts on one device."""
    quiet = dataclasses.replace(plan.settings, progress=False)
    first = plan.operands_of(0, operands), limits, take(starts.x, 0)
    state = jax.eval_shape(lambda: quiet.blank(*bind(program, quiet, *first)))
    remedy = f"Lower `{'maxiter' if starts.course is None else 'hops'}`, or leave `history` out."
    check_fits(
        f"A `history` for {starts.number:,} starts", starts.number * _bytes(state.history), remedy
    )
    lanes = None if plan.is_in_turn else plan.batch_size or _default_lanes(_bytes(state))
    plan = dataclasses.replace(plan, settings=quiet)
    return functools.partial(_solve_share, program, plan, lanes, report)


def _solve_share(
    program: Program,
    plan: Plan,
    lanes: int | None,
    report: Report | None,
    operands: Operands,
    limits: Limits,
    starts: Starts,
) -> Solution:
    if program.constraints is None:
        return Solution(_solve_free(program, plan, lanes, report, operands, limits, starts))

    def run(index: Array) -> Solution:
        own, (x0, course) = plan.operands_of(index, operands), take(starts, index)
        return constrained.run(program, plan.settings, own, limits, x0, course)

    return each_start(run, starts.number, lanes, report)


def _solve_free(
    program: Program,
    plan: Plan,
    lanes: int | None,
    report: Report | None,
    operands: Operands,
    limits: Limits,
    starts: Starts,
) -> Result:
    """With no constraints but bounds."""
    settings, count = plan.settings, starts.number

    def loop_and_x(index: Array, limits: Limits = limits) -> tuple[Loop, Vector]:
        own = plan.operands_of(index, operands)
        return bind(program, settings, own, limits, take(starts.x, index))

    if starts.course is None:
        solves = Solves(
            number=count,
            loop=lambda index: loop_and_x(index)[0],
            first_state=lambda index: settings.blank(*loop_and_x(index)),
        )
        return _solve_each(solves, lanes, report)

    def make_chain(index: Array) -> Chain:
        loop, x = loop_and_x(index)
        stride = None if lanes is None else PASSES_PER_REFILL
        return chains.run(loop, settings, take(starts.course, index), x, stride)

    def last_loop(index: Array) -> Loop:
        return loop_and_x(index, chains.limits_left(limits, take(hopped, index)))[0]

    hopped = each_start(make_chain, count, lanes, report)
    solves = Solves(
        number=count,
        loop=last_loop,
        first_state=lambda index: chains.resumed(last_loop(index).context, take(hopped, index)),
    )
    context = loop_and_x(jnp.int32(0))[0].context  # for what is the same in every chain
    join = jax.vmap(functools.partial(chains.joined, context))
    return join(hopped, _solve_each(solves, lanes, None))


def _solve_each(solves: Solves, lanes: int | None, report: Report | None) -> Result:
    return solve_in_turn(solves, report) if lanes is None else solve_in_lanes(solves, lanes, report)


def _bytes(tree: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def _default_lanes(state_bytes: int) -> int:
    budget, most = _CPU_LANES if jax.default_backend() == "cpu" else _ACCELERATOR_LANES
    return min(2 ** round(math.log2(max(budget / state_bytes, 1))), most)
