"""The manual's examples run, and its links and its list of names are right."""

import doctest
import re
import shlex

import pytest

import jaxred
from jaxred.cli.main import main
from jaxred.h2 import sylvester
from tests.support import ROOT, python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    """Python blocks, and the shell lines that call jaxred."""
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", page.read_text("utf-8"), re.S):
        if language == "python":
            yield code
        else:
            lines = (shlex.split(x, comments=True) for x in code.replace("\\\n", "").splitlines())
            yield from (words[1:] for words in lines if words[:1] == ["jaxred"])


@pytest.mark.parametrize("page", [x for x in PAGES if any(examples(x))], ids=lambda x: x.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in examples(page):
        if isinstance(example, str):
            exec(compile(example, str(page), "exec"), names)
        else:
            assert main(example) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda x: x.name)
def test_the_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_public_name_exists_and_is_documented():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert all(getattr(jaxred, name) for name in jaxred.__all__)
    assert [name for name in jaxred.__all__ if not re.search(rf"`(jaxred\.)?{name}\b", text)] == []


def test_docstring_examples():
    assert doctest.testmod(sylvester) == (0, 2)


def test_importing_changes_no_jax_setting():
    code = (
        "import jax; before = dict(jax.config.values); from jaxred import *;"
        "print([k for k, x in before.items() if jax.config.values[k] != x])"
    )
    assert python("-c", code).stdout.strip() == "[]"
