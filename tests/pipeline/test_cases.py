"""Real networks, scored by the outside judge."""

import pytest

import jaxred
from tests.support import judge, shared


@pytest.mark.parametrize(
    ("name", "options", "ceiling"),
    [
        ("heat:100", {}, 1e-5),
        ("rod", {}, 1.9e-2),
        ("bus", {}, 8e-4),
        ("river", {}, 0.165),
        ("river", {"order": 16}, 0.13),
        ("rod", {"order": 10}, 1.3e-2),
        ("airports", {"iterations": 120}, 3e-5),
        ("email", {"method": "palm", "iterations": 10}, 0.25),
    ],
)
def test_the_error_is_below_its_ceiling(name, options, ceiling, tmp_path):
    case = name if ":" in name else shared(f"cases/{name}.mat")
    result = jaxred.reduce(jaxred.read_system(case), **options)
    verdict = judge(case, result, tmp_path, order=options.get("order"))
    assert (verdict["stable"], verdict["positive"], verdict["in_pattern"]) == (True, True, True)
    assert verdict["relative_h2_error"] < ceiling
    assert result.relative_h2_error == pytest.approx(verdict["relative_h2_error"], rel=0.02)
