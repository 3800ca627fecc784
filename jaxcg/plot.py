"""Pictures of solves. Each function takes an optional `Axes` and returns the one it drew on."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxcg import History, Result, multistart

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.colors import BoundaryNorm, ListedColormap
except ImportError as error:
    raise ImportError(
        'jaxcg.plot needs Matplotlib. Run `pip install ".[plot]"` in the jaxcg checkout, or '
        "`pip install matplotlib`."
    ) from error

__all__ = ["basins", "convergence", "paths", "profiles"]

Results = Result | Sequence[Result] | Mapping[str, Result]
Bounds = tuple[tuple[float, float], tuple[float, float]]

_LABELS = {
    "gradient_norm": "gradient norm",
    "fun": "f",
    "step": "step length",
    "nit": "iterations",
    "nfev": "evaluations",
    "njev": "gradient evaluations",
}


def convergence(
    results: Results, *, y: str = "gradient_norm", x: str = "nit", ax: Axes | None = None
) -> Axes:
    """One curve for each result, which must have a history.

    Args:
        results: A result, several, or a mapping from labels to results.
        y: "gradient_norm", "fun" or "step". The axis is logarithmic unless one is negative.
        x: "nit", "nfev" or "njev".
        ax: Where to draw; by default a new figure.
    """
    for name, value in [("y", y), ("x", x)]:
        if value not in _LABELS:
            raise ValueError(f"`{name}` is {value!r}; choose from {', '.join(_LABELS)}.")
    curves = {
        label: [np.arange(len(h.fun)) if name == "nit" else getattr(h, name) for name in (x, y)]
        for label, h in _histories(results).items()
    }
    ax = _axes(ax)
    for label, curve in curves.items():
        ax.plot(*curve, label=label)
    logarithmic = all(np.all(heights >= 0) for _, heights in curves.values())
    ax.set(xlabel=_LABELS[x], ylabel=_LABELS[y], yscale="log" if logarithmic else "linear")
    return _with_legend(ax)


def paths(
    fun: Callable[..., Any],
    results: Results,
    args: tuple[Any, ...] = (),
    *,
    bounds: Bounds | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The iterates of solves in two dimensions, over the contours of `fun(x, *args)`.

    Args:
        fun: The objective.
        results: As in `convergence`, from solves with `history="iterates"`.
        args: Its further arguments.
        bounds: ((left, right), (bottom, top)); by default, around the paths.
        ax: Where to draw; by default a new figure.
    """
    tracks = {label: history.x for label, history in _histories(results).items()}
    if not all(getattr(track, "shape", ())[1:] == (2,) for track in tracks.values()):
        raise ValueError('`results` must come from an x0 of shape (2,), with history="iterates".')
    if bounds is None:
        points = np.concatenate(list(tracks.values()))
        margin = 0.15 * (np.ptp(points, axis=0).max() or 1.0)
        low, high = points.min(axis=0) - margin, points.max(axis=0) + margin
        bounds = (low[0], high[0]), (low[1], high[1])
    ax = _axes(ax)
    _contours(ax, fun, args, bounds, "0.75")
    for label, track in tracks.items():
        (line,) = ax.plot(*track.T, marker=".", markersize=5, linewidth=1, label=label)
        ax.plot(*track[-1], marker="*", markersize=13, color=line.get_color())
    return _with_legend(ax)


def basins(
    fun: Callable[..., Any],
    bounds: Bounds,
    args: tuple[Any, ...] = (),
    *,
    resolution: int = 150,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Colour each start of a grid by the minimum that it reaches; white if it reaches none.

    Args:
        fun: The objective, `fun(x, *args)` for x of shape (2,).
        bounds: ((left, right), (bottom, top)).
        args: Its further arguments.
        resolution: Starts along each side.
        ax: Where to draw; by default a new figure.
        **options: Passed to `multistart`.
    """
    grid = _grid(bounds, resolution)
    minima = multistart(fun, grid.reshape(-1, 2), args, **options).minima()
    reached = np.full(resolution**2, np.nan)
    for index, minimum in enumerate(minima):
        reached[minimum.starts] = index % 10
    ax = _axes(ax)
    ax.imshow(
        reached.reshape(resolution, resolution),
        origin="lower",
        extent=(*bounds[0], *bounds[1]),
        cmap=ListedColormap([f"C{index}" for index in range(10)]),
        norm=BoundaryNorm(np.arange(11) - 0.5, 10),
        alpha=0.6,
        aspect="auto",
        interpolation="nearest",
    )
    _contours(ax, fun, args, bounds, "0.25")
    ax.plot(*np.reshape([minimum.x for minimum in minima], (-1, 2)).T, "k*", markersize=11)
    return ax


def profiles(
    costs: Mapping[str, ArrayLike], *, max_ratio: float | None = None, ax: Axes | None = None
) -> Axes:
    """Dolan and Moré's performance profiles: the share of problems within τ of the cheapest.

    Args:
        costs: For each solver, its cost on each problem; inf or NaN where it failed.
        max_ratio: The largest τ; by default, past the largest that occurs.
        ax: Where to draw; by default a new figure.
    """
    if len({np.shape(row) for row in costs.values()}) != 1:
        raise ValueError("`costs` must give each solver one cost for each of the same problems.")
    table = np.array(list(costs.values()), float)
    table[np.isnan(table)] = np.inf
    with np.errstate(invalid="ignore", divide="ignore"):
        ratios = np.where(table == table.min(axis=0), 1, table / table.min(axis=0))
    ratios[np.isinf(table)] = np.inf
    right = max_ratio or max(2.0, 1.1 * ratios[np.isfinite(ratios)].max(initial=1))
    ax = _axes(ax)
    for label, row in zip(costs, ratios, strict=True):
        taus = np.unique([1, *row[row < right], right])
        ax.step(taus, (row[:, None] <= taus).mean(axis=0), where="post", label=label)
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set(xlim=(1, right), ylim=(0, 1.02), xlabel="τ", ylabel="share within τ of the best")
    return _with_legend(ax)


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _with_legend(ax: Axes) -> Axes:
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax


def _histories(results: Results) -> dict[str, History]:
    if isinstance(results, Result):
        results = {"_unlabelled": results}
    elif not isinstance(results, Mapping):
        results = {f"run {number}": result for number, result in enumerate(results, 1)}
    histories = {}
    for label, result in results.items():
        if result.history is None or np.ndim(result.nit):
            raise ValueError("`results` must be single solves made with history=True.")
        rows = slice(int(result.nit) + 1)
        histories[label] = jax.tree.map(lambda a, rows=rows: np.asarray(a)[rows], result.history)
    return histories


def _grid(bounds: Bounds, resolution: int) -> np.ndarray:
    return np.stack(np.meshgrid(*(np.linspace(*side, resolution) for side in bounds)), axis=-1)


def _contours(
    ax: Axes, fun: Callable[..., Any], args: tuple[Any, ...], bounds: Bounds, colour: str
) -> None:
    grid = _grid(bounds, 200)
    values = jax.vmap(lambda x: jax.tree.leaves(fun(x, *args))[0])(jnp.asarray(grid.reshape(-1, 2)))
    heights = np.ma.masked_invalid(np.asarray(values).reshape(grid.shape[:2]))
    # Levels by quantile show a narrow valley as well as the slopes around it.
    levels = np.unique(np.quantile(heights.compressed(), np.linspace(0.06, 0.97, 12) ** 2))
    ax.contour(
        grid[..., 0], grid[..., 1], heights, levels, colors=colour, linewidths=0.6, linestyles="-"
    )
    ax.set(xlim=bounds[0], ylim=bounds[1], xlabel="$x_1$", ylabel="$x_2$")
