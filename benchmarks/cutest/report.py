"""Tables and performance profiles from the records of a CUTEst run."""

import functools

import numpy as np

from benchmarks.timing import print_table

SMALL = 200
SIZES = {"": None, ", n ≤ 200": False, ", n > 200": True}
YARDSTICKS = ["cg-descent", "l-cg-descent", "optax-lbfgs", "scipy-lbfgsb", "jaxopt-lbfgsb"]
PROFILED = ["auto", "dai-liao", "cg-descent", "l-cg-descent", "optax-lbfgs", "scipy-lbfgsb"]


def cost(record):
    if record["gradients"] < 0:
        return None
    return record["values"] + 3 * record["gradients"] + 5 * record["products"]


def seconds(record):
    return record.get("seconds")


def compilation(record):
    return record.get("compilation")


def ratio(records, peer, measure, large=None):
    """The geometric mean over the problems that both solve: all, the large or the small."""
    ratios = [
        measure(ours) / measure(theirs)
        for ours, theirs in zip(records, peer or [], strict=False)
        if ours["solved"] and theirs["solved"] and large in (None, ours["n"] > SMALL)
        if measure(ours) and measure(theirs)
    ]
    return f"{np.exp(np.mean(np.log(ratios))):.2f}" if ratios else ""


def clearly_higher(records, table):
    """How many solves end a thousandth of max(1, |f|) above the lowest that any solver solved."""
    count = 0
    for record, *rivals in zip(records, *table.values(), strict=True):
        if record["solved"]:
            lowest = min(rival["f"] for rival in rivals if rival["solved"])
            count += record["f"] > lowest + 1e-3 * max(1, abs(lowest))
    return count


def median_compilation(records):
    times = [record["compilation"] for record in records if record.get("compilation")]
    return f"{np.median(times):.2f}" if times else ""


def print_report(table):
    columns = {
        "Solved": lambda rs: sum(r["solved"] for r in rs),
        "n ≤ 200": lambda rs: sum(r["solved"] and r["n"] <= SMALL for r in rs),
        "Higher f": lambda rs: clearly_higher(rs, table),
        "Compilation, s": median_compilation,
    }
    for peer in (name for name in YARDSTICKS if name in table):
        for title, measure in [("Cost", cost), ("Time", seconds), ("Compilation", compilation)]:
            sizes = {"": None} if measure is compilation else SIZES
            for label, large in sizes.items() if any(map(measure, table[peer])) else ():
                compared = functools.partial(ratio, peer=table[peer], measure=measure, large=large)
                columns[f"{title} / {peer}{label}"] = compared
    print_table(
        ["", *table], ([title, *map(row, table.values())] for title, row in columns.items())
    )

    print()
    for name, records in table.items():
        if any(record["status"] >= 0 for record in records):
            lies = [r["problem"] for r in records if r["status"] == 0 and not r["solved"]]
            broken = [r["problem"] for r in records if not r["finite"] and r["status"] != 3]
            unsolved = [f"{r['problem']} ({r['status']})" for r in records if not r["solved"]]
            print(f"{name}: false successes {lies}; not finite from a finite start {broken}")
            print(f"  unsolved (status): {', '.join(unsolved)}")


def draw_profiles(table, path):
    import matplotlib.pyplot as plt

    from jaxcg import plot

    measures = {
        "iterations": lambda r: r["iterations"],
        "function values": lambda r: r["values"] + r["gradients"],
        "gradients": lambda r: r["gradients"],
        "time": seconds,
    }
    shown = {name: table[name] for name in PROFILED if name in table} or table
    colours = {name: plt.get_cmap("tab10")(index % 10) for index, name in enumerate(shown)}
    figure, panels = plt.subplots(2, 2, figsize=(10, 7.5), layout="constrained")
    for panel, (title, measure) in zip(panels.flat, measures.items(), strict=True):
        # Times may be known for only some solvers and problems.
        known = {name: rs for name, rs in shown.items() if any(map(measure, rs))}
        rows = [
            row
            for row in zip(*known.values(), strict=True)
            if title != "time" or all("seconds" in record for record in row)
        ]
        costs = {
            name: [measure(row[column]) if row[column]["solved"] else np.inf for row in rows]
            for column, name in enumerate(known)
        }
        if costs:
            panel.set_prop_cycle(color=[colours[name] for name in costs])
            plot.profiles(costs, max_ratio=32, ax=panel)
        panel.set_title(f"{title}, {len(rows)} problems")
    figure.savefig(path, dpi=90)
