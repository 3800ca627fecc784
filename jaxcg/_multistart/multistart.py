"""`multistart`: local searches from many starts, on one device or a mesh of them."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array
from jax.sharding import AxisType, Mesh
from jax.tree_util import keystr

from jaxcg._arrays import control, vectors
from jaxcg._checks import check_count
from jaxcg._constraints.kinds import ranges_of
from jaxcg._derivatives import implicit_constraints
from jaxcg._derivatives.implicit_constraints import Solution
from jaxcg._loop.limits import MOST_ITERATIONS, Limits
from jaxcg._loop.result import Result, trimmed, with_precision_named
from jaxcg._multistart import threads
from jaxcg._multistart.batch import Batch, best_index, take
from jaxcg._multistart.share import Hopping, Plan, Starts, solver, starts_of
from jaxcg._objective import narrowing, tables
from jaxcg._objective.program import Operands, Program
from jaxcg._solve import observers
from jaxcg._solve.inputs import clean_arguments
from jaxcg._solve.l1 import Split
from jaxcg._solve.options import set_up
from jaxcg._solve.plain_calls import Call

# By the id of a stand-in: the array that it stands for, and whether that is one for each start.
_StandIns = dict[int, tuple[Array, bool]]


def multistart(
    fun: Callable[..., Any],
    x0s: Any,
    args: Any = (),
    *,
    args_axes: Any = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    constraints: Any = None,
    l1: Any = None,
    hops: int = 0,
    seed: int | Array = 0,
    **options: Any,
) -> Batch:
    """Minimise from many starts, on every CPU core, with no solve waiting for another.

    Args:
        fun: As in `minimize`.
        x0s: The starts: a pytree whose arrays all have one leading axis over them.
        args: As in `minimize`.
        args_axes: Which `args` differ from start to start, like `vmap`'s `in_axes`: None for
            shared, 0 for a leading axis over the starts, or a tuple of those, such as (0, None).
        batch_size: How many solves are under way at once on each core or device. By default
            it suits the platform and the size of the solver's state.
        mesh: Split the starts over all the devices of this mesh; by default that of explicitly
            sharded starts.
        constraints: As in `minimize`, and so is `l1`.
        hops: Make each start a chain of so many hops from minimum to minimum, in search of the
            lowest. Its run is then the lowest point of the chain, polished and confirmed. The
            counts and `maxfev` cover the whole chain, and a `history` has an entry for each hop.
        seed: Selects the hops: a whole number, or a `jax.random.key`.
        **options: The keyword options of `minimize`. `progress` counts finished starts.

    Returns:
        A `Batch`, with `best`, `runs` and `minima()`.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> batch = jaxcg.multistart(lambda x: (x**2 - 1) ** 2 + x / 4, jnp.array([-2, 0.8, 1.1]))
        >>> [(round(float(m.x), 2), m.count) for m in batch.minima()]
        [(-1.03, 1), (0.97, 2)]
    """
    setup = set_up(fun, **options)._replace(constraints=ranges_of(constraints))
    hopping, settings = _hopping(hops, seed), setup.current_settings()
    if hopping is not None and settings.history_rows:
        if isinstance(hops, jax.core.Tracer):
            raise TypeError("With `history`, `hops` sets the size of arrays; pass a Python int.")
        settings = dataclasses.replace(settings, history_rows=int(hopping.hops) + 1)
    if batch_size is not None:
        batch_size = check_count("batch_size", batch_size, 1)
    if not isinstance(mesh, Mesh | None):
        raise TypeError(f"`mesh` is a {type(mesh).__name__}; pass one from jax.make_mesh.")
    x0s = setup.start(x0s, "x0s")
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(x0s)}
    if len(lengths) != 1 or () in lengths:
        shapes = jax.tree.map(jnp.shape, x0s)
        raise ValueError(f"`x0s` has shapes {shapes}; give each array one leading axis of starts.")

    stand_ins: _StandIns = {}
    x0 = jax.tree.map(lambda stack: jax.ShapeDtypeStruct(stack.shape[1:], stack.dtype), x0s)
    (count,) = lengths.pop()
    shapes = _stand_in_arguments(clean_arguments(args), args_axes, count, stand_ins)
    # One start's objective knows of no mesh, so that it can be replayed inside any.
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        program, traced = setup.trace(x0, shapes)
    call = Call(program, settings, traced, setup.limits(x0))
    if split := Split.of(call, l1, x0):
        call, x0s = split.smooth_call(), split.parts(x0s)
    program, settings, traced, limits = call
    pairs = [stand_ins.get(id(operand), (operand, False)) for operand in traced]
    operands, per_start = tuple(p[0] for p in pairs), tuple(p[1] for p in pairs)
    mesh = mesh or _mesh_of((x0s, operands))
    plan = Plan(
        settings=settings, per_start=per_start, batch_size=batch_size, calls_host=program.calls_host
    )
    inputs = operands, limits, x0s, hopping
    # Host calls stay with one solve at a time, so that they need not be thread-safe.
    alone = mesh is not None or plan.settings.callback is not None or program.calls_host
    if alone or count == 1 or not threads.are_usable(inputs):
        batch = program.jit(_in_one_program, plan, mesh)(*inputs)
    else:
        size = threads.chunk_size(count, plan.least_in_a_chunk)
        solve = program.jit(_solve_chunk, plan, size)
        chunks = threads.run_chunks(solve, inputs, count, size, plan.settings.progress)
        batch = _join(chunks, count)
    best, runs = (
        with_precision_named(split.result(r) if split else r, program.reduced_precision)
        for r in (trimmed(batch.best), batch.runs)
    )
    return dataclasses.replace(batch, best=best, runs=runs)


def _hopping(hops: Any, seed: Any) -> Hopping | None:
    if isinstance(seed, jax.Array) and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        seed = jax.random.bits(seed, dtype=jnp.uint32)
    if not isinstance(seed, jax.core.Tracer):
        seed = np.uint32(check_count("seed", seed, 0) % 2**32)
    if not isinstance(hops, jax.core.Tracer):
        hops = np.int32(min(check_count("hops", hops, 0), MOST_ITERATIONS))
        if not hops:
            return None
    return Hopping(hops=hops, seed=seed)


def _mesh_of(inputs: Any) -> Any:
    """The mesh that an array's type says it is split over. Single starts cannot be cut from one."""
    arrays = (leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.Array))
    split: Any = next(filter(vectors.is_split, arrays), None)
    if split is None:
        return None
    return (jax.typeof(split) if isinstance(split, jax.core.Tracer) else split).sharding.mesh


def _stand_in_arguments(args: Any, axes: Any, count: int, stand_ins: _StandIns) -> Any:
    """`args` as one start sees them, with shapes in place of arrays; `stand_ins` is filled."""

    def stand_in(per_start: bool, name: str, leaf: Any) -> Any:
        if not (per_start or _may_be_on_a_mesh(leaf)):
            return leaf
        array = leaf if isinstance(leaf, jax.Array) else _narrowed(name, leaf)
        if per_start and array.shape[:1] != (count,):
            raise ValueError(f"an array of shape {array.shape} has no leading axis of {count}")
        weak = jax.typeof(array).weak_type
        shape = jax.ShapeDtypeStruct(array.shape[per_start:], array.dtype, weak_type=weak)
        stand_ins[id(shape)] = array, per_start
        return shape

    def by_axis(path: Any, axis: Any, subtree: Any) -> Any:
        if axis not in (None, 0):
            raise ValueError(f"{axis!r} is neither None nor 0")
        return jax.tree.map_with_path(
            lambda more, leaf: stand_in(axis is not None, f"args{keystr(path + more)}", leaf),
            subtree,
        )

    try:
        axes = tuple(axes) if isinstance(axes, list) else axes
        return jax.tree.map_with_path(by_axis, axes, args, is_leaf=lambda axis: axis is None)
    except ValueError as error:
        raise ValueError(
            f"`args_axes` does not fit `args`: {error}. Give None or 0 for each argument."
        ) from error


def _narrowed(name: str, leaf: Any) -> Array:
    """Data that differ from start to start are always traced."""
    if tables.is_masked(stack := tables.as_array(leaf)):
        raise tables.mask_refused(name)
    if np.ndim(stack) and np.size(stack):
        rows = np.ndim(stack) > 1 and narrowing.loss_in(stack[0])
        if loss := rows or narrowing.loss_in(stack):
            loss.report(name)
    return jnp.asarray(narrowing.owned(stack))


def _may_be_on_a_mesh(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer) or (
        isinstance(leaf, jax.Array) and isinstance(leaf.sharding, jax.NamedSharding)
    )


def _solve_chunk(
    program: Program,
    plan: Plan,
    size: int,
    first: Array,
    operands: Operands,
    limits: Limits,
    x0s: ArrayTree,
    hopping: Hopping | None,
) -> Result:
    """The last chunk is filled up with the last start."""
    rows = jnp.minimum(
        first + jnp.arange(size, dtype=first.dtype), len(jax.tree.leaves(x0s)[0]) - 1
    )
    starts = starts_of(program, limits, x0s, hopping)
    solve = solver(program, plan, None, operands, limits, starts)
    return solve(plan.operands_of(rows, operands), limits, take(starts, rows)).result


@functools.partial(jax.jit, static_argnums=1)
def _join(chunks: list[Result], count: int) -> Batch:
    runs = jax.tree.map(lambda *parts: jnp.concatenate(parts)[:count], *chunks)
    return Batch(take(runs, best_index(runs)), runs, runs.at_minimum)


def _in_one_program(
    program: Program,
    plan: Plan,
    mesh: Mesh | None,
    operands: Operands,
    limits: Limits,
    x0s: ArrayTree,
    hopping: Hopping | None,
) -> Batch:
    count, settings, per_start = len(jax.tree.leaves(x0s)[0]), plan.settings, plan.per_start
    if mesh is not None:
        operands, x0s = _placed(mesh, jax.P(), (operands, x0s))
        limits = limits._replace(bounds=_placed(mesh, jax.P(), limits.bounds))
    share = count if mesh is None else math.ceil(count / mesh.size)
    local = share * (
        len(mesh.local_devices) if isinstance(mesh, Mesh) else math.ceil(count / share)
    )
    report = observers.count_finished(local, share) if settings.progress else None
    fixed, fixed_limits, x0s = jax.lax.stop_gradient((operands, limits, x0s))
    inputs = fixed, fixed_limits, starts_of(program, fixed_limits, x0s, hopping)
    solve = solver(program, plan, report, *inputs)
    solve = solve if mesh is None else functools.partial(_over_mesh, mesh, solve, per_start)
    finished = control.unchecked(lambda: solve(*inputs))

    def attach(operands: Operands, solution: Solution) -> Result:
        options, bounds = settings.derivative, limits.bounds
        return implicit_constraints.attach(program, options, operands, bounds, solution)

    runs = jax.vmap(attach, (tuple(0 if mine else None for mine in per_start), 0))(
        operands, finished
    )
    # `best` has its own rule, so that a failed run's NaN cannot reach its derivative.
    best = best_index(finished.result)
    return Batch(
        attach(plan.operands_of(best, operands), take(finished, best)), runs, runs.at_minimum
    )


def _over_mesh(
    mesh: Mesh,
    solve: Callable[..., Solution],
    per_start: tuple[bool, ...],
    operands: Operands,
    limits: Limits,
    starts: Starts,
) -> Solution:
    """Each device runs its own loop on its share; only the results are exchanged."""
    count, split = starts.number, jax.P(mesh.axis_names)

    def shared_out(stack: Array) -> Array:
        padding = [(0, -count % mesh.size)] + [(0, 0)] * (stack.ndim - 1)
        return _placed(mesh, split, jnp.pad(stack, padding, mode="edge"))

    operands = tuple(
        shared_out(o) if mine else o for o, mine in zip(operands, per_start, strict=True)
    )
    specs = tuple(split if mine else jax.P() for mine in per_start), jax.P(), split
    sharded = jax.shard_map(solve, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    finished = sharded(operands, limits, jax.tree.map(shared_out, starts))
    # Whole on every host, so that each can read all the runs.
    return take(_placed(mesh, jax.P(), finished), slice(count))


def _placed(mesh: Mesh, spec: jax.P, tree: Any) -> Any:
    explicit = AxisType.Explicit in mesh.axis_types
    place = jax.reshard if explicit else jax.lax.with_sharding_constraint
    return place(tree, jax.NamedSharding(mesh, spec))
