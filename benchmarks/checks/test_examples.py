"""The gallery's programs and the longer notebooks run, and pass their own assertions."""

import pytest
from test_docs import ROOT, run_page
from test_notebooks import NOTEBOOKS, SHORT, each, run_notebook

GALLERY = [page for page in sorted(ROOT.glob("docs/gallery/*.md")) if page.stem != "index"]


@pytest.mark.parametrize("page", GALLERY, ids=lambda page: page.stem)
def test_a_page_of_the_gallery_runs(page, tmp_path, monkeypatch):
    run_page(page, tmp_path, monkeypatch)


@each([path for path in NOTEBOOKS if path not in SHORT])
def test_a_notebook_runs(path, tmp_path, monkeypatch):
    run_notebook(path, tmp_path, monkeypatch)
