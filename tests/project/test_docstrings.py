"""Public docstrings describe every argument, and every example in a docstring runs."""

import doctest
import importlib
import inspect
import re
from enum import Enum
from typing import Protocol

import numpy as np
import pytest

import jaxred
from tests.support import ROOT

MANUAL = "\n".join(page.read_text("utf-8") for page in (ROOT / "docs").glob("*.md"))


def public_callables():
    """The functions and classes of the reference, and the methods that those classes define."""
    for module in (jaxred, jaxred.losses, jaxred.steps, jaxred.plots):
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.isfunction(value):
                yield name, value, [value]
            elif inspect.isclass(value) and not issubclass(value, Enum | Exception):
                if Protocol not in value.__bases__:  # which has no constructor
                    yield name, value, value.__mro__
                yield from methods_of(value)


def methods_of(cls):

    for name in vars(cls):
        method = getattr(cls, name, None)
        is_method = inspect.isfunction(method) or inspect.ismethod(method)
        if is_method and name[0] != "_" and is_for_users(name, method):
            # A method may leave its arguments to the docstring of the protocol that it follows.
            bases = [*cls.__mro__, *([jaxred.steps.StepRule] * ("steps" in cls.__module__))]
            versions = [getattr(base, name) for base in bases if name in vars(base)]
            yield f"{cls.__name__}.{name}", method, versions


def is_for_users(name, method):
    """The rule by which docs/conf.py puts a method in the reference."""
    return "Args:" in (method.__doc__ or "") or re.search(rf"[.` ]{name}\(|[.`]{name}`", MANUAL)


def described(docstring):
    """The names that have an entry, such as `low, high: the ends`, under Args or Attributes."""
    text = inspect.cleandoc(docstring or "")
    sections = "".join(re.findall(r"(?m)^(?:Args|Attributes):\n((?: {4}.*\n?)+)", text))
    entries = re.findall(r"(?m)^ {4}([*\w][*\w, ]*): \S", sections)
    return {name.strip(" *") for entry in entries for name in entry.split(",")}


def undescribed(function, versions):
    names = [x for x in inspect.signature(function).parameters if x != "self" and x[0] != "_"]
    known = {name for version in versions for name in described(version.__doc__)}
    return [name for name in names if name not in known]


def test_every_argument_of_a_public_callable_is_described():
    found = {name: undescribed(*rest) for name, *rest in public_callables()}
    assert len(found) > 100
    assert {name: arguments for name, arguments in found.items() if arguments} == {}


def test_a_mention_outside_the_list_of_arguments_is_no_description():
    def function(a, b, c, *rest, d=1):
        """Uses `c`.

        Args:
            a, b: two things, and
                d: a line that only continues theirs.
            *rest: more.
        """

    assert undescribed(function, [function]) == ["c", "d"]


WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "jaxred").rglob("*.py"))
    if re.search(r"(?m)^ *>>> ", path.read_text("utf-8"))
]


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_in_docstrings_run(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # An example sees only what the reference says is imported, and not the module's own names.
    outcome = doctest.testmod(importlib.import_module(module), globs={"jaxred": jaxred, "np": np})
    assert outcome.attempted > 0
    assert outcome.failed == 0
