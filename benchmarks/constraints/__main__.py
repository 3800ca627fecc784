"""Constrained problems of CUTEst with default settings, beside SciPy's SLSQP."""

import argparse
import functools
import multiprocessing
import statistics

from tqdm import tqdm

from benchmarks.constraints.measure import FORMS, measure
from benchmarks.constraints.suite import KNOWN
from benchmarks.timing import print_table

# A process can map only so many compiled kernels.
PROBLEMS_IN_A_PROCESS = 12


def column(records, solver):
    solvable = [r for r in records if KNOWN[r["problem"]]["lowest"]]
    both = [(r[solver], r["SLSQP"]) for r in solvable if r[solver]["solved"] & r["SLSQP"]["solved"]]

    def ratio(key, of):
        ratios = [mine[key] / theirs[of] for mine, theirs in both if key in mine]
        return statistics.geometric_mean(ratios) if ratios else ""

    return [
        f"{sum(r[solver]['solved'] for r in solvable)} of {len(solvable)}",
        sum(r[solver]["solved"] and r[solver].get("success", True) for r in solvable),
        sum(r[solver].get("success", False) > r[solver]["solved"] for r in records),
        ratio("evaluations", "evaluations"),
        ratio("passes", "evaluations"),
        ratio("seconds", "seconds"),
    ]


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.constraints", description=__doc__)
    parser.add_argument("names", nargs="*", help="by default all")
    parser.add_argument("--forms", nargs="+", choices=FORMS, default=FORMS)
    parser.add_argument("--seed", type=int, default=0, help="other starts and units")
    parser.add_argument("--every", type=int, default=1, metavar="K", help="every K-th problem")
    parser.add_argument("--time", action="store_true", help="also time a jitted solve")
    parser.add_argument("--jobs", type=int, default=2, help="processes")
    options = parser.parse_args()
    names = (options.names or list(KNOWN))[:: options.every]
    each = functools.partial(measure, seed=options.seed, forms=options.forms, is_timed=options.time)
    context = multiprocessing.get_context("spawn")
    with context.Pool(options.jobs, maxtasksperchild=PROBLEMS_IN_A_PROCESS) as pool:
        records = list(tqdm(pool.imap_unordered(each, names), total=len(names), unit="problem"))

    for form in options.forms:
        misses = [r for r in records if r[form]["success"] or KNOWN[r["problem"]]["lowest"]]
        misses = [f"{r['problem']} ({r[form]['status']})" for r in misses if not r[form]["solved"]]
        print(f"Not solved, {form}: {', '.join(misses)}")
    labels = (
        "Solved",
        "With success",
        "False successes",
        "Evaluations",
        "Passes",
        "Time under `jit`",
    )
    columns = [column(records, form) for form in options.forms]
    print_table(["", *options.forms], zip(labels, *columns, strict=True))
    print(f"SLSQP solves {column(records, 'SLSQP')[0]}. The last three rows are over its figures.")


if __name__ == "__main__":
    main()
