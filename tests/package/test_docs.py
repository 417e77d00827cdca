"""The code in the README, the docs and the docstrings runs."""

import doctest
import importlib
import re

import pytest
from support import ROOT, skipping_missing_extras

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
MODULES = ["ipt_sparse", "ipt_sparse.pyscf", "ipt_sparse.scqubits", "bench_vs_primme"]
FENCE = re.compile(
    r"^(?P<excuse> *<!-- not run: [^\n]+-->\s*\n)?(?P<indent> *)```python\n(?P<code>.*?)^ *```",
    re.MULTILINE | re.DOTALL,
)


def python_blocks(text):
    """The blocks to run, each padded so that tracebacks give the page's line numbers."""
    for block in FENCE.finditer(text):
        if not block["excuse"]:
            code = re.sub(f"(?m)^{block['indent']}", "", block["code"])
            yield "\n" * text.count("\n", 0, block.start("code")) + code


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")


def test_blocks_are_found_unless_excused():
    page = "<!-- not run: slow -->\n```python\na\n```\n```sh\nb\n```\n  ```python\n  c\n  ```\n"
    page += "<!-- not run: slow -->\n\n```python\nd\n```\n```python\ne\n```\n"
    assert list(python_blocks(page)) == ["\n" * 8 + "c\n", "\n" * 16 + "e\n"]


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if any(python_blocks(page.read_text("utf-8")))],
    ids=lambda page: page.name,
)
def test_page(page):
    namespace = {"__name__": "__main__"}
    with skipping_missing_extras():
        for code in python_blocks(page.read_text("utf-8")):
            exec(compile(code, str(page), "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    prose = re.sub(r"(?s)```.*?```|`.*?`", "", page.read_text("utf-8"))
    targets = re.findall(r"\]\((?!\w+:)([^)#\s]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("name", MODULES)
def test_docstrings(name):
    runner = doctest.DebugRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    with skipping_missing_extras():
        module = importlib.import_module(name)
        tests = doctest.DocTestFinder(recurse=False).find(module, globs={})
        for public in module.__all__:
            tests += doctest.DocTestFinder().find(getattr(module, public), public, globs={})
        for test in tests:
            try:
                runner.run(test)
            except doctest.UnexpectedException as error:
                raise error.exc_info[1] from None
