"""The rows of the papers' tables, and our solves of them.

The CSV files hold the figures printed by Song and Yu (2020), Liu, Wang and Zheng (2008) and
Li and Yuan (2016). The last rows of Li and Yuan's table go by the names that their minima imply.
"""

import csv
import pathlib

import jaxcg

STOPPING = {
    "newton-spectral": {"gtol": 1e-8, "norm": 2, "maxiter": 500},
    "modified-fr": {"gtol": 1e-6, "norm": 2, "maxiter": 9_999},
    "modified-prp": {"gtol": 1e-5, "maxiter": 10_000},
}


def rows(paper):
    with (pathlib.Path(__file__).parent / f"{paper}.csv").open() as file:
        return list(csv.DictReader(file))


def problem(row):
    if row["problem"].isdigit():
        return jaxcg.problems.get(f"tp{row['problem']}")
    return jaxcg.problems.get(row["problem"], int(row["n"]))


def solve(paper, row, method):
    """One row, under its paper's stopping rule."""
    chosen = problem(row)
    return jaxcg.minimize(chosen.fun, chosen.x0, method=method, **STOPPING[paper])


def reaches_printed_minimum(row, result):
    """To six digits, or below 1e-5 where the minimum is zero."""
    printed = float(row["f"])
    return abs(float(result.fun) - printed) <= (
        1e-5 if abs(printed) < 1e-5 else 5e-6 * abs(printed)
    )


def plain_fletcher_reeves():
    """The rule that the modified FR paper compares with, under the same search."""
    search = jaxcg.published.modified_fr().line_search
    return jaxcg.conjugate_gradient("fletcher-reeves", line_search=search)
