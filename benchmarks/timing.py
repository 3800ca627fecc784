"""Timing and tables, for every benchmark."""

import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax


def compile_timed(fun: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    """The compiled function, and the seconds spent tracing, lowering and compiling."""
    start = time.perf_counter()
    compiled = jax.jit(fun).lower(*args).compile()
    return compiled, time.perf_counter() - start


def best_time(
    fun: Callable[..., Any], *args: Any, budget: float = 0.2, least: int = 1
) -> tuple[Any, float]:
    """The result and the shortest of the runs that fit in `budget` seconds."""
    seconds: list[float] = []
    while len(seconds) < least or (sum(seconds) < budget and len(seconds) < 50):
        start = time.perf_counter()
        result = jax.block_until_ready(fun(*args))
        seconds.append(time.perf_counter() - start)
    return result, min(seconds)


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, ready for the docs."""
    print("\n| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        cells = [f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row]
        print("| " + " | ".join(cells) + " |", flush=True)
