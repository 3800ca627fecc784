"""Fits drawn from a seed, under changes that must not matter: who is right, and says so truly.

Run it with `python -m benchmarks.generated`.
"""

import argparse
import concurrent.futures
import functools
import itertools
import multiprocessing
import statistics

from benchmarks.generated.changes import CHANGES, CONTROLS, SYMMETRIES
from benchmarks.generated.measure import measure_size
from benchmarks.timing import print_table

SIZES = 5, 50, 200, 201, 2000


def report(records):
    def row(title, chosen):
        good = sum(r["right"] and r["success"] for r in chosen)
        false = sum(r["success"] and not r["right"] for r in chosen)
        evaluations = round(statistics.median(r["evaluations"] for r in chosen))
        return [title, len(chosen), f"{100 * good / len(chosen):.1f}%", false, evaluations]

    def rows():
        fits = [r for r in records if r["change"] in CHANGES]
        yield row("**All fits**", fits)
        for key, among in [("n", fits), ("dtype", fits), ("change", records)]:
            for value in dict.fromkeys(r[key] for r in among):
                yield row(value, [r for r in among if r[key] == value])
        yield row("Models with a symmetry", [r for r in fits if r["own symmetry"]])

    print_table(["", "Draws", "Right, with success", "False successes", "Evaluations"], rows())
    false = sum(r["success"] and not r["right"] for r in records)
    print(f"\nFalse successes, controls included: {false} of {len(records)}")

    def case(r):
        return r["model"], r["n"], r["seed"], r["dtype"]

    plain = {case(r): r["evaluations"] for r in records if r["change"] == "none"}
    for name in SYMMETRIES:
        ratios = [r["evaluations"] / plain[case(r)] for r in records if r["change"] == name]
        print(f"Evaluations with '{name}' over those without: {statistics.median(ratios):.2f}")


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.generated", description=__doc__)
    parser.add_argument("--half", choices=["tuning", "more_tuning", "held_out"], default="held_out")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--seeds", type=int, nargs="+", default=range(100, 104))
    parser.add_argument("--sizes", type=int, nargs="+", default=SIZES)
    parser.add_argument("--misses", action="store_true", help="list the draws that went wrong")
    options = parser.parse_args()
    job = functools.partial(measure_size, options.half, options.method, options.seeds)
    with concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        records = list(itertools.chain(*pool.map(job, sorted(options.sizes, reverse=True))))
    for r in records if options.misses else ():
        if r["right"] != r["success"] or not (r["right"] or r["change"] in CONTROLS):
            print(*(f"{value:.2g}" if key == "gap" else value for key, value in r.items()))
    report(records)


if __name__ == "__main__":
    main()
