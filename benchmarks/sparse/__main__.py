"""Large sparse least squares in float64, beside Gauss–Newton with a Jacobian assembled by hand.

Run it with `python -m benchmarks.sparse`. Each solver has a fresh process for each problem.
"""

import argparse
import multiprocessing

import numpy as np

from benchmarks.sparse import held_out, tuning
from benchmarks.sparse.measure import by_scipy, run
from benchmarks.timing import print_table

SCIPY_SECONDS = 20


def fresh(function, *arguments, timeout=None):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply_async(function, arguments).get(timeout)


def is_close(x, expected):
    return bool(np.abs(x - expected).max() <= 1e-6 * np.abs(expected).max())


def scipys_cell(make, expected):
    try:
        x, seconds = fresh(by_scipy, make, timeout=SCIPY_SECONDS)
    except multiprocessing.TimeoutError:
        return f"Not in {SCIPY_SECONDS}"
    return f"{seconds:.2g}" if is_close(x, expected) else f"{seconds:.2g}, not right"


def row(make):
    x, success, seconds, megabytes = fresh(run, make, True)
    expected, _, theirs, _ = fresh(run, make, False)
    ours = success and is_close(x, expected), *(seconds / theirs)
    growth = megabytes / fresh(run, make, True, x.size // 10)[-1]
    return make.__name__, x.size, theirs[1], scipys_cell(make, expected), *ours, growth


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.sparse", description=__doc__)
    parser.add_argument("names", nargs="*", help="by default all")
    names = parser.parse_args().names
    header = ["", "n", "By hand, s", "SciPy, s", "Right", "First call", "Second", "Memory growth"]
    for half in (tuning, held_out):
        print_table(header, (row(p) for p in half.PROBLEMS if p.__name__ in names or not names))
