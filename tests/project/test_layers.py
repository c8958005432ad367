"""Imports point only up the table of the architecture, and never round a circle."""

import ast
import graphlib
import re

from tests.support import ROOT

MODULES = {
    ".".join(x.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): x
    for x in (ROOT / "jaxred").rglob("*.py")
}


def imports(name):
    """Those inside functions and under TYPE_CHECKING too."""
    for node in ast.walk(ast.parse(MODULES[name].read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxred"):
            inner = [f"{node.module}.{x.name}" for x in node.names]
            yield from (x if x in MODULES else node.module for x in inner)


def test_no_module_imports_itself_by_any_path():
    order = graphlib.TopologicalSorter({name: {*imports(name)} for name in MODULES}).static_order()
    assert {*order} == {*MODULES}


def test_imports_point_only_at_earlier_rows():
    table = (ROOT / "docs" / "architecture.md").read_text("utf-8").split("\n\n## ")[0]
    cells = re.findall(r"(?m)^\| (`[^|]*)\|", table)
    rows = {x: k for k, cell in enumerate(cells) for x in re.findall(r"`(\w+)", cell)}
    wrong = [
        (name, used)
        for name in MODULES.keys() - {"jaxred", "jaxred.__main__"}
        for used in {*imports(name)} - {"jaxred"}
        if rows[used.split(".")[1]] > rows[name.split(".")[1]]
    ]
    assert wrong == []
