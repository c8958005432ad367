"""Every example in a docstring runs."""

import doctest
import importlib
import re

import numpy as np
import pytest

import jaxred
from tests.support import ROOT

WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "jaxred").rglob("*.py"))
    if re.search(r"(?m)^ *>>> ", path.read_text("utf-8"))
]


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_in_docstrings_run(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"jaxred": jaxred, "np": np}
    outcome = doctest.testmod(importlib.import_module(module), extraglobs=names)
    assert outcome.attempted > 0
    assert outcome.failed == 0
