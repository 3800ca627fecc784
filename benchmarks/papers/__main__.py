"""Rerun the three papers' tables and print our figures beside theirs (in brackets).

A star marks a solve that did not pass the gradient test.
"""

import argparse

import jax

from benchmarks.papers import tables
from benchmarks.timing import print_table
from jaxcg import published


def iterations_table(paper, columns, extra_header, extra):
    """`columns` maps a heading to a method and the paper's column; `extra` describes the first."""
    rows, lines = tables.rows(paper), []
    results = {heading: [] for heading in columns}
    for row in rows:
        cells = []
        for heading, (method, printed) in columns.items():
            result = jax.device_get(tables.solve(paper, row, method))
            results[heading].append(result)
            theirs = f" ({row[printed]})" if printed else ""
            cells.append(f"{result.nit}{'' if result.success else '*'}{theirs}")
        problem, first = tables.problem(row), next(iter(results.values()))[-1]
        lines.append([problem.name, problem.x0.size, *cells, *extra(row, first)])
        jax.clear_caches()
    totals = [
        f"{sum(r.nit for r in results[heading])}"
        + (f" ({sum(int(row[printed]) for row in rows)})" if printed else "")
        for heading, (_, printed) in columns.items()
    ]
    converged = [sum(bool(r.success) for r in column) for column in results.values()]
    blank = [""] * len(extra_header)
    lines += [
        ["Total", "", *totals, *blank],
        [f"Converged, of {len(rows)}", "", *converged, *blank],
    ]
    print(f"\n### {paper}: iterations")
    print_table(["Problem", "n", *columns, *extra_header], lines)


def newton_spectral():
    columns = {
        f"M = {memory}": (published.newton_spectral(memory=memory), f"m{memory}_iterations")
        for memory in (10, 5, 2, 1)
    }
    iterations_table(
        "newton-spectral",
        columns | {"Default": ("newton-spectral", None)},
        ["Backtracks, M = 10", "f, M = 10"],
        lambda row, result: [
            f"{result.nfev - result.nit - 1} ({row['m10_backtracks']})",
            f"{result.fun:.3g} ({float(row['m10_f']):.3g})",
        ],
    )


def modified_fr():
    columns = {
        f"u = {u}": (published.modified_fr(threshold=u), f"u{u}_iterations") for u in (0.005, 0.25)
    }
    columns["Plain FR"] = tables.plain_fletcher_reeves(), "fr_iterations"
    iterations_table(
        "modified-fr",
        columns | {"Default": ("modified-fr", None)},
        ["Values, u = 0.005", "Gradients, u = 0.005"],
        lambda row, result: [
            f"{result.nfev} ({row['u0.005_values']})",
            f"{result.njev} ({row['u0.005_gradients']})",
        ],
    )


def modified_prp():
    def minimum(row, result):
        several = "several minima" if tables.problem(row).several_minima else "no"
        reached = "yes" if tables.reaches_printed_minimum(row, result) else several
        return [f"{result.nfev} ({row['evaluations']})", f"{result.fun:.7g} ({row['f']})", reached]

    columns = {
        "Published": (published.modified_prp(), "iterations"),
        "Default": ("modified-prp", None),
    }
    iterations_table("modified-prp", columns, ["Evaluations", "f", "Same minimum"], minimum)


def main():
    papers = {f.__name__.replace("_", "-"): f for f in (newton_spectral, modified_fr, modified_prp)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.papers", description=__doc__)
    parser.add_argument("--paper", choices=papers, help="only this one")
    chosen = parser.parse_args().paper
    jax.config.update("jax_enable_x64", True)
    for name, rerun in papers.items():
        if chosen in (None, name):
            rerun()


if __name__ == "__main__":
    main()
