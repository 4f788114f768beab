"""The manual's examples run, and its links lead somewhere."""

import re
import tomllib
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import NIRISS_M, observe, oifits_hdus

import kpwidgets as kp

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def text_of(page):
    return page.read_text(encoding="utf-8")


def examples(page):
    blocks = re.findall(r"^```python\n(.*?)^```", text_of(page), re.S | re.M)
    return [block for block in blocks if "datasets.fetch" not in block]  # no test downloads


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_the_examples_of_a_page_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    observed = observe(NIRISS_M, [(130, 40, 3)], 0.5, np.random.default_rng(0), (0, 12))
    oifits_hdus(observed).writeto("my_target.oifits")
    names = {"kp": kp}
    for block in examples(page):
        exec(compile(block, page.name, "exec"), names)
    plt.close("all")
    assert len(names) > 2


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for link in re.findall(r"\]\((?!http)([^)]+)\)", text_of(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(target), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page_and_the_api_page_every_name():
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in text_of(PAGES[0])] == []
    api = text_of(ROOT / "docs" / "api.md")
    assert [name for name in kp.__all__ + kp.datasets.__all__ if f"`{name}" not in api] == []


def test_the_citation_is_of_this_version_and_credits_the_paper():
    citation = text_of(ROOT / "CITATION.cff")
    assert f"\nversion: {kp.__version__}\n" in citation
    assert "family-names: Ireland" in citation


def test_every_dependency_has_a_lowest_version_and_is_locked():
    locked = text_of(ROOT / "requirements.lock")
    assert "://" not in locked
    for requirement in tomllib.loads(text_of(ROOT / "pyproject.toml"))["project"]["dependencies"]:
        name, _ = requirement.split(">=")
        assert re.search(rf"^{name}==", locked, re.M)
