"""Runs the examples in the README, the docs and the notebooks."""

import inspect
import re
from pathlib import Path

import compiling
import pytest

import rvjax

pytestmark = pytest.mark.promotes

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
CHECKED_ELSEWHERE = ("likelihoods.md",)  # tests/pooling runs its examples, and compares them with the truth


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.manual
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if examples(page) and page.name not in CHECKED_ELSEWHERE],
    ids=lambda page: page.name,
)
def test_examples_run_and_warn_of_nothing(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), names)
        assert not [value.warnings for value in names.values() if isinstance(value, rvjax.Estimate) and value.warnings]


@pytest.mark.manual
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_notebooks_run_and_draw(path, monkeypatch, pytestconfig):
    import nbclient
    import nbformat

    monkeypatch.setenv("RVJAX_QUICK", "1")
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, 4)
    if not pytestconfig.getoption("optimise"):
        notebook.cells.insert(0, nbformat.v4.new_code_cell(f"{inspect.getsource(compiling)}\noptimise_less()"))
    executed = nbclient.execute(notebook, cwd=path.parent, timeout=600)
    assert any("image/png" in output.get("data", {}) for cell in executed.cells for output in cell.get("outputs", []))


def test_the_api_page_lists_every_export():
    text = (ROOT / "docs/api.md").read_text("utf-8") + (ROOT / "docs/terms.md").read_text("utf-8").replace("1.5", "1_5")
    modules = [getattr(rvjax, name) for name in (*rvjax.__all__, "adapters", "plots")]
    names = {name for module in (rvjax, *modules) for name in getattr(module, "__all__", ())}
    assert {name for name in names if not re.search(rf"[`.]{name}\b", text)} == set()


def test_the_reference_has_every_export():
    text = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/reference/*.rst"))
    exports = {name: getattr(rvjax, name) for name in (*rvjax.__all__, "adapters", "plots")}
    listed = {name: x for name, x in exports.items() if f"automodule:: rvjax.{name}\n   :members:" not in text}
    paths = [f"{name}.{inner}".strip(".") for name, x in listed.items() for inner in getattr(x, "__all__", [""])]
    assert len(paths) > 50 and [path for path in paths if not re.search(rf":: rvjax\.{path}\b", text)] == []


def test_links_between_pages_lead_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8"))]
    assert links and [link for page, link in links if not (page.parent / link).exists()] == []
