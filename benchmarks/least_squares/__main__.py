"""Least squares and systems of equations, with default settings: who is right, and how soon.

Records are kept in benchmarks/results; a solver that has some is not run again unless it is named
by --fresh.
"""

import argparse
import collections
import concurrent.futures
import json
import multiprocessing
import pathlib
import statistics

import jax
import numpy as np
from tqdm import tqdm

from benchmarks.least_squares import measure
from benchmarks.timing import print_table

PATH = pathlib.Path(__file__).parents[1] / "results" / "least-squares.jsonl"
SOLVERS = ["jaxcg", "scipy", "optimistix", "minimize"]
SHARE = 0.01
# A share of a minimum of zero means nothing. Of the value at the start, or of 1 if that is less:
ZERO = {"float32": 1e-8, "float64": 1e-12}


def case(record):
    return record["problem"], record["dtype"], record["units"]


def with_verdicts(records):
    """Right is within 1% of the lowest value that any solver's polish found, or within rounding."""
    lowest = collections.defaultdict(lambda: np.inf)
    for r in records:
        lowest[case(r)] = min(lowest[case(r)], r["polished"], r["value"])
    for r in records:
        false = r["success"] and not reaches(r, r["polished"])
        yield r | {"right": reaches(r, lowest[case(r)]), "false": false}


def reaches(record, goal):
    allowed = record["rounding"] + ZERO[record["dtype"]] * min(record["start"], 1)
    return bool(np.isfinite(record["value"]) and record["value"] <= (1 + SHARE) * goal + allowed)


def report(records, solvers):
    mine = {s: [r for r in with_verdicts(records) if r["solver"] == s] for s in solvers}
    ours = {case(r): r for r in mine[solvers[0]] if r["right"]}

    def count(test, **where):
        chosen = ([r for r in mine[s] if where.items() <= r.items()] for s in solvers)
        return [f"{sum(map(test, rows))} of {len(rows)}" for rows in chosen]

    def ratio(key, solver):
        both = [r for r in mine[solver] if r["right"] and case(r) in ours and r[key]]
        return statistics.geometric_mean(ours[case(r)][key] / r[key] for r in both) if both else ""

    rows = [
        [f"Right: {dtype}, {units}", *count(lambda r: r["right"], dtype=dtype, units=units)]
        for dtype in ("float32", "float64")
        for units in ("as given", "rescaled")
    ]
    rows.append(["False successes", *count(lambda r: r["false"])])
    rows.append(["False failures", *count(lambda r: r["right"] > r["success"])])
    for key in ("seconds", "compiling"):
        rows.append([f"The first one's {key}, over its", *(ratio(key, s) for s in solvers)])
    print_table(["", *solvers], rows)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.least_squares", description=__doc__)
    parser.add_argument("solvers", nargs="*", default=SOLVERS, help=f"of {', '.join(SOLVERS)}")
    parser.add_argument("--fresh", nargs="+", default=[], metavar="SOLVER")
    parser.add_argument("--seed", type=int, default=0, help="other data and units")
    parser.add_argument("--smallest", type=int, default=1, help="the fewest unknowns")
    parser.add_argument("--largest", type=int, default=10_000, help="the most unknowns")
    parser.add_argument("--every", type=int, default=1, metavar="K", help="every K-th problem")
    parser.add_argument("--jobs", type=int, default=2, help="processes")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    names = measure.names(options.smallest, options.largest)[:: options.every]

    PATH.parent.mkdir(exist_ok=True)
    PATH.touch()
    kept = [json.loads(line) for line in PATH.read_text().splitlines()]
    done = {
        (r["problem"], r["solver"], r["seed"]) for r in kept if r["solver"] not in options.fresh
    }
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(options.jobs, context) as pool:
        jobs = [
            pool.submit(measure.measure, name, options.seed, missing)
            for name in names
            if (missing := [s for s in options.solvers if (name, s, options.seed) not in done])
        ]
        for job in tqdm(concurrent.futures.as_completed(jobs), total=len(jobs), unit="problem"):
            if job.exception():
                pool.shutdown(cancel_futures=True)
            kept += job.result()
            with PATH.open("a") as file:
                file.writelines(json.dumps(record) + "\n" for record in job.result())
    wanted = (r for r in kept if r["seed"] == options.seed and r["problem"] in names)
    latest = {(*case(r), r["solver"]): r for r in wanted}.values()
    if small := [r for r in latest if not r["large"]]:
        report(small, options.solvers)
    if large := [r for r in latest if r["large"]]:
        report(large, [solver for solver in options.solvers if solver in measure.FOR_LARGE])


if __name__ == "__main__":
    main()
