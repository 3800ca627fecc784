"""Large sparse least squares in float64, beside Gauss–Newton with a Jacobian assembled by hand.

Run it with `python -m benchmarks.sparse`. Each solver has a fresh process for each problem.
"""

import argparse
import concurrent.futures
import multiprocessing

import numpy as np

from benchmarks.sparse import held_out, tuning
from benchmarks.sparse.measure import run
from benchmarks.timing import print_table


def fresh(*arguments):
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(run, *arguments).result()


def row(make):
    x, success, seconds, megabytes = fresh(make, True)
    expected, _, theirs, _ = fresh(make, False)
    is_right = success and np.abs(x - expected).max() <= 1e-6 * np.abs(expected).max()
    growth = megabytes / fresh(make, True, x.size // 10)[-1]
    return make.__name__, x.size, bool(is_right), theirs[1], *(seconds / theirs), growth


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.sparse", description=__doc__)
    parser.add_argument("names", nargs="*", help="by default all")
    names = parser.parse_args().names
    header = ["", "n", "Right", "By hand, s", "First call", "Second", "Memory over that at n/10"]
    for half in (tuning, held_out):
        print_table(header, (row(p) for p in half.PROBLEMS if p.__name__ in names or not names))
