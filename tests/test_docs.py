"""Every block of Python in the manual runs, and so does every example in a docstring."""

import doctest
import importlib
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from tests.cheap_sampling import cheap_sampling

pytestmark = pytest.mark.filterwarnings("ignore")  # The chains are far too short.
ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
MANUAL = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
PAGES = [page for page in MANUAL if BLOCK.search(page.read_text("utf-8"))]
MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(ROOT.glob("pymc_augment/**/*.py"))
    if ">>> " in path.read_text("utf-8")
]


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_runs(page):
    text, names = page.read_text("utf-8"), {"__name__": "__main__"}
    with cheap_sampling(most_draws=200):
        for block in BLOCK.finditer(text):
            # Blank lines in front make a traceback give the page's own line numbers.
            code = "\n" * text.count("\n", 0, block.start(1)) + block[1]
            exec(compile(code, str(page), "exec"), names)


def links(page):
    for target in re.findall(r"\]\((?!http)([^)]+)\)", BLOCK.sub("", page.read_text("utf-8"))):
        path, _, anchor = target.partition("#")
        yield (page.parent / path).resolve() if path else page, anchor


def test_every_link_leads_somewhere_and_the_index_has_every_page():
    for page in MANUAL:
        for path, anchor in links(page):
            assert path.exists(), f"{page.name} links to {path}"
            if anchor:
                titles = re.findall(r"^#+ (.*)", path.read_text("utf-8").lower(), re.MULTILINE)
                slugs = [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]
                assert anchor in slugs, f"{page.name} links to {path.name}#{anchor}"
    index = ROOT / "docs" / "index.md"
    assert set(ROOT.glob("docs/**/*.md")) <= {index, *(path for path, _ in links(index))}


@pytest.mark.parametrize("name", MODULES)
def test_docstring_examples(name):
    with cheap_sampling():
        outcome = doctest.testmod(
            importlib.import_module(name), optionflags=doctest.NORMALIZE_WHITESPACE
        )
    assert outcome.attempted and not outcome.failed
