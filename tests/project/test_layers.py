"""Imports point down the list of layers: never up, and never sideways."""

import ast
import importlib.metadata
import pathlib

import jaxcg

PACKAGE = pathlib.Path(jaxcg.__file__).parent
PUBLIC = {"__init__", "__main__", "plot", "_compare", "problems", "published"}
LAYERS = [
    PUBLIC,
    {"_saved"},
    {"_optax", "_scipy", "_multistart"},
    {"_solve"},
    {"_derivatives", "_drivers"},
    {"_squares", "_constraints"},
    {"_loop"},
    {"_objective", "_methods", "_confirm"},
    {"_arrays"},
    {"_checks"},
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}


def imported(source):
    """The parts of the package that a source names. The package itself counts as `__init__`."""
    for node in ast.walk(ast.parse(source)):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        if isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        for top, part, *_ in (f"{name}.".split(".") for name in names):
            if top == "jaxcg":
                yield part if part in DEPTH else "__init__"


def wrong_imports(owner, source):
    allowed = PUBLIC if owner in PUBLIC else {owner}
    return [
        part for part in imported(source) if part not in allowed and DEPTH[part] <= DEPTH[owner]
    ]


def test_imports_point_down():
    for path in PACKAGE.rglob("*.py"):
        owner = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        assert not wrong_imports(owner, path.read_text()), path


def test_an_import_that_points_up_or_sideways_is_caught():
    assert wrong_imports("_loop", "from jaxcg._solve.solver import bind") == ["_solve"]
    assert wrong_imports("_methods", "def f():\n from jaxcg import _objective") == ["_objective"]
    assert wrong_imports("_scipy", "import jaxcg._optax.minibatch") == ["_optax"]
    assert wrong_imports("_optax", "from jaxcg import minimize") == ["__init__"]


def test_the_manual_shows_every_folder():
    manual = (PACKAGE.parent / "docs" / "architecture.md").read_text()
    assert all(f"`{name}" in manual for name in DEPTH.keys() - {"__init__"})


def test_the_version_is_the_installed_one():
    assert jaxcg.__version__ == importlib.metadata.version("jaxcg")
