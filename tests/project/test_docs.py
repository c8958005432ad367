"""The manual's examples run, and its links and its list of names are right."""

import math
import re
import subprocess
from pathlib import Path

import pytest

import jaxred
from tests.support import (
    ROOT,
    dense,
    examples,
    program,
    python,
    response,
    run_examples,
    step_states,
)

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", [x for x in PAGES if any(examples(x))], ids=lambda x: x.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_examples(page) > 0
    for language, code in re.findall(r"```(spice|c)\n(.*?)```", page.read_text("utf-8"), re.S):
        printed = (from_ngspice if language == "spice" else from_c)(code)
        assert printed == pytest.approx(EXPECTED[page.stem](), rel=0.03)


def rise(system):
    full = dense(system)
    return 50 * full.C @ step_states(full, [10])[0, :, 0]


def on_a_board():
    """The steady temperatures of the first junction and of the board."""
    point = jaxred.example("package:4").at(h_top=30, h_bottom=4e3, h_sides=30)
    gains = response(dense(point), [0])[0]
    with_cold_board = gains @ [2, 0, 25, 0, 25]
    board = (with_cold_board[3] + 60 / 20) / (1 / 20 + point.C[3].sum() - gains[3, 3])
    return [with_cold_board[0] + gains[0, 3] * board, board]


EXPECTED = {
    "faces": on_a_board,
    "impedances": lambda: rise(jaxred.example("stack:4")),
    "thermal": lambda: rise(jaxred.example("stack:8")),
    "parametric": lambda: [rise(jaxred.example("cooled:6").at(h=h))[0] for h in (500, 2e4)],
    "curves": lambda: [25 + 50 * (0.02 + 0.1 + 0.3 * (1 - math.exp(-1)))],
}


def from_ngspice(netlist):
    Path("bench.cir").write_text(netlist)
    words = [program("ngspice"), "-b", "bench.cir"]
    printed = subprocess.check_output(words, text=True, timeout=99)
    names = "|".join(re.findall(r"\.meas tran (\w+)", netlist))
    return [float(x) for x in re.findall(rf"(?m)^(?:{names}) += +(\S+)", printed)]


def from_c(code):
    Path("main.c").write_text(code)
    subprocess.run([program("cc"), "-std=c99", "-Wall", "-Werror", "main.c"], check=True)
    return [float(subprocess.check_output(["./a.out"], timeout=99))]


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


def test_importing_changes_no_jax_setting():
    code = (
        "import jax; before = dict(jax.config.values); from jaxred import *;"
        "print([k for k, x in before.items() if jax.config.values[k] != x])"
    )
    assert python("-c", code).stdout.strip() == "[]"
