"""The manual's examples run, and its links and its list of names are right."""

import doctest
import re
import shutil
import subprocess
from pathlib import Path

import pytest

import jaxred
from jaxred.linalg import sylvester
from tests.support import ROOT, dense, examples, python, run_examples, step_states

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", [x for x in PAGES if any(examples(x))], ids=lambda x: x.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_examples(page) > 0
    for netlist in re.findall(r"```spice\n(.*?)```", page.read_text("utf-8"), re.S):
        assert_rises_as_the_full_stack_does(netlist)


def assert_rises_as_the_full_stack_does(netlist):
    if not shutil.which("ngspice"):
        pytest.skip("the page's last example needs ngspice on the PATH")
    Path("bench.cir").write_text(netlist)
    printed = subprocess.check_output(["ngspice", "-b", "bench.cir"], text=True, timeout=99)
    found = [float(x) for x in re.findall(r"(?m)^(?:rise|coupled) += +(\S+)", printed)]
    full = dense(jaxred.example("stack:8"))
    assert found == pytest.approx(50 * full.C @ step_states(full, [10])[0, :, 0], rel=0.02)


@pytest.mark.parametrize("page", PAGES, ids=lambda x: x.name)
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text("utf-8"))
            assert anchor in [re.sub(r"[^\w-]", "", x.lower().replace(" ", "-")) for x in headings]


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
