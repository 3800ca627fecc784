"""Comparing methods, the command line, and pictures."""

import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcg
from benchmarks.multistart import himmelblau
from jaxcg import plot
from jaxcg.__main__ import main
from tests.common import as_a_user


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_compare_gives_a_table_and_costs():
    own = jaxcg.problems.Problem("own", himmelblau, np.zeros(2))
    table = jaxcg.compare({"quasi-Newton": "bfgs"}, ["rosenbrock", own], maxiter=20)
    lines = [line.split() for line in repr(table).splitlines()]
    assert lines[1][:5] == ["rosenbrock", "quasi-Newton", "MAX_ITERATIONS", "2", "20"]
    assert table.costs("njev")["quasi-Newton"].tolist() == [np.inf, int(table[1].result.njev)]
    with pytest.raises(TypeError, match="label"):
        jaxcg.compare([jaxcg.bfgs()], ["wood"])


def test_compare_keeps_to_bounds():
    (row,) = jaxcg.compare(["bfgs"], ["rosenbrock"], bounds=jaxcg.Box(upper=0.5))
    assert_allclose(row.result.x, [0.5, 0.25], atol=1e-6)


def test_the_command_line(capsys):
    main(["extended_rosenbrock", "-n", "10", "-m", "lbfgs", "--float32", "--gtol", "1e-2"])
    _, row = capsys.readouterr().out.splitlines()
    assert row.split()[:4] == ["extended_rosenbrock", "lbfgs", "CONVERGED", "10"]
    for arguments, message in [
        (["wod"], "'wood'"),
        (["-m", "lbfg"], "'lbfgs'"),
        (["-n", "3"], "problem"),
    ]:
        with pytest.raises(SystemExit):
            main(arguments)
        assert message in capsys.readouterr().err


def test_the_command_with_no_arguments():
    output = subprocess.run(
        [sys.executable, "-m", "jaxcg"], capture_output=True, text=True, check=True, env=as_a_user()
    )
    rows = [line.split() for line in output.stdout.splitlines()[1:]]
    assert [row[2] for row in rows] == ["CONVERGED"] * 12
    assert rows[-1][3] == "100,000"


def test_importing_loads_nothing_optional_and_changes_no_setting():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxcg
assert before.items() <= jax.config.values.items()
assert not {"matplotlib", "flax", "sklearn", "equinox", "orbax", "tqdm"} & set(sys.modules)
assert "scipy.sparse" not in sys.modules
sys.modules["matplotlib"] = None
jaxcg.plot
"""
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert 'ImportError: jaxcg.plot needs Matplotlib. Run `pip install ".[plot]"`' in output.stderr


def test_curves_and_paths_show_the_history():
    result = jaxcg.minimize(himmelblau, [0, 0], history="iterates")
    _, ax = plt.subplots()
    assert plot.convergence({"mine": result}, x="nfev", ax=ax) is ax
    assert_allclose(ax.lines[0].get_data(), [result.history.nfev, result.history.gradient_norm])
    assert (ax.get_yscale(), ax.get_legend().texts[0].get_text()) == ("log", "mine")
    assert_allclose(plot.paths(himmelblau, result).lines[0].get_xydata(), result.history.x)
    with pytest.raises(ValueError, match="history=True"):
        plot.convergence(jaxcg.minimize(himmelblau, [0, 0]))


def test_basins_colour_each_start_by_its_minimum():
    def wells(x):
        return (x[0] ** 2 - 1) ** 2 + x[1] ** 2 + x[0] / 10

    ax = plot.basins(wells, ((-1.2, 1.2), (-0.1, 0.1)), resolution=4)
    assert ax.images[0].get_array().tolist() == [[0, 0, 1, 1]] * 4


def test_profiles_against_a_worked_example():
    ax = plot.profiles({"a": [1, 4, np.inf, np.nan], "b": [2, 1, 5, np.inf]}, max_ratio=8)
    assert ax.lines[0].get_xydata().tolist() == [[1, 0.25], [4, 0.5], [8, 0.5]]
    assert ax.lines[1].get_xydata().tolist() == [[1, 0.5], [2, 0.75], [8, 0.75]]


def test_compare_calls_back_once_for_each_iterate():
    def stop(result):
        seen.append(int(result.nit))
        return result.nit == 3

    seen = []
    (row,) = jaxcg.compare(["newton-spectral"], ["wood"], callback=stop)
    assert seen == [1, 2, 3] and row.result.status == jaxcg.Status.STOPPED
