"""The manual's examples run, and its links and its list of names are right."""

import doctest
import re

import pytest

import jaxred
from jaxred.linalg import sylvester
from tests.support import ROOT, examples, python, run_examples

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", [x for x in PAGES if any(examples(x))], ids=lambda x: x.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_examples(page) > 0


@pytest.mark.parametrize("page", PAGES, ids=lambda x: x.name)
def test_the_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_public_name_exists_and_is_documented():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert all(getattr(jaxred, name) for name in jaxred.__all__)
    assert [name for name in jaxred.__all__ if not re.search(rf"`(jaxred\.)?{name}\b", text)] == []


def test_docstring_examples():
    assert doctest.testmod(sylvester) == (0, 3)


def test_importing_changes_no_jax_setting():
    code = (
        "import jax; before = dict(jax.config.values); from jaxred import *;"
        "print([k for k, x in before.items() if jax.config.values[k] != x])"
    )
    assert python("-c", code).stdout.strip() == "[]"
