"""The examples in the README, the manual, the docstrings and the notebooks."""

import doctest
import inspect
import pathlib
import pkgutil
import re
import subprocess
import sys

import nbformat
import pytest
from nbclient import NotebookClient

import jaxcg
from tests.common import as_a_user

ROOT = pathlib.Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
MODULES = [jaxcg, jaxcg.published, jaxcg.problems, jaxcg.plot]
pytestmark = pytest.mark.usefixtures("float32", "lenient")


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.name)
def test_examples_run_as_a_user_would_run_them(page, tmp_path):
    """In a process of their own, so with the default settings of JAX and XLA."""
    (tmp_path / "example.py").write_text("\n".join(examples(page)))
    subprocess.run([sys.executable, "example.py"], cwd=tmp_path, env=as_a_user(), check=True)


def test_docstring_examples():
    found = pkgutil.walk_packages(jaxcg.__path__, "jaxcg.")
    outcomes = [doctest.testmod(pkgutil.resolve_name(module.name)) for module in found]
    assert sum(outcome.attempted for outcome in outcomes) > 20
    assert not any(outcome.failed for outcome in outcomes)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)[^)]*\)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_every_public_name_is_documented():
    manual = (ROOT / "docs" / "api.md").read_text()
    for module in MODULES:
        for name in module.__all__:
            assert inspect.getdoc(getattr(module, name)), name
            assert re.search(rf"`(\w+\.)?{name}\b", manual), name


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run_and_are_stored_with_their_pictures(path, monkeypatch):
    def pictures(notebook):
        outputs = (output for cell in notebook.cells for output in cell.get("outputs", []))
        return sum("image/png" in output.get("data", {}) for output in outputs)

    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, 4)
    stored = pictures(notebook)
    assert pictures(NotebookClient(notebook, timeout=300).execute()) == stored > 0
