"""Programs written against a release keep working. Its folder is never edited."""

import json
from pathlib import Path

import pytest

from tests.project.surface import describe
from tests.support import run_examples

RELEASES = sorted(Path(__file__).parent.glob("release*/"))


@pytest.fixture(params=RELEASES, ids=lambda x: x.name)
def then(request):
    return json.loads((request.param / "surface.json").read_text())


@pytest.fixture(scope="module")
def now():
    return describe()


def test_every_call_still_binds_with_the_same_defaults(then, now):
    for name, before in then["signatures"].items():
        after = now["signatures"][name]
        positional = [x for x in before if x[1].startswith("POSITIONAL")]
        assert after[: len(positional)] == positional, name
        assert [x for x in before if x not in after] == [], name
        assert [x for x in after if x not in before and x[2] is None and "VAR" not in x[1]] == [], (
            name
        )


def test_attributes_remain_and_tuples_keep_their_length(then, now):
    for name, before in then["attributes"].items():
        assert {*before} <= {*now["attributes"][name]}, name
    assert {name: now["tuples"][name] for name in then["tuples"]} == then["tuples"]


def test_every_flag_takes_what_it_took(then, now):
    for flag, before in then["flags"].items():
        after = now["flags"][flag]
        assert after["takes a value"] == before["takes a value"], flag
        assert after["choices"] is None or {*before["choices"]} <= {*after["choices"]}, flag


@pytest.mark.parametrize(
    "page",
    [x for folder in RELEASES for x in sorted(folder.glob("*.txt"))],
    ids=lambda x: f"{x.parent.name}-{x.stem}",
)
def test_the_examples_of_its_manual_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_examples(page) > 0
