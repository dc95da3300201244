"""The examples in the README and the docs run, each page's in order; the site misses nothing."""

import re
from pathlib import Path

import pytest

import bayes_ic as bi
from bayes_ic.results.display import Printed
from bayes_ic.results.pooled import Pooled

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(examples(page)), names)
    assert names["fit" if "fit" in names else "post"].converged


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(
        r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
    ):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings
            ]


def test_reference_lists_every_public_name():
    text = (ROOT / "docs" / "reference.rst").read_text(encoding="utf-8")
    listed = set(re.findall(r"^   (?:~[\w.]+\.)?(\w[\w.]*)$", text, re.MULTILINE))
    public = {*bi.__all__, *(f"datasets.{name}" for name in bi.datasets.__all__)} - {"datasets"}
    returned = {
        kind.__name__
        for base in (bi.Fit, bi.Posterior, Pooled, Printed)
        for kind in base.__subclasses__()
        if kind.__module__.startswith("bayes_ic.")
    }
    assert listed == public | returned | {
        *("Check", "Conventional", "ResultTable", "Subgroups"),
        "EventLaw",
        *(f"pymc.{name}" for name in bi.pymc.__all__),
    }


def test_every_page_is_in_the_site_and_the_readme():
    index, readme = (ROOT / "docs" / "index.md"), ROOT / "README.md"
    for page in set(PAGES) - {index, readme}:
        assert page.stem in index.read_text(encoding="utf-8").splitlines()
        assert f"(docs/{page.name})" in readme.read_text(encoding="utf-8")
