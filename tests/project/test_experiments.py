import pytest

from tests.support import ROOT, python

FIGURES = ["gradient_study", "lipschitz_audit", "step_rule_race", "paper_table", "pymor_comparison"]


@pytest.mark.parametrize("name", [*FIGURES, "iteration_cost", "accuracy", "scaling"])
def test_quick_mode(name, tmp_path):
    if "pymor" in name:
        pytest.importorskip("pymor")
    done = python(ROOT / "experiments" / f"{name}.py", "--quick", "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    header, _, *rows = (
        line.strip("| ").split(" | ") for line in (tmp_path / f"{name}.md").read_text().splitlines()
    )
    assert rows
    assert "raised an error" not in done.stdout
    assert (tmp_path / f"{name}.png").exists() == (name in FIGURES)
    for row in (dict(zip(header, cells, strict=True)) for cells in rows):
        if row.get("Confirmed", "-") != "-":
            assert float(row["Confirmed"]) == pytest.approx(float(row["Error"]), rel=0.02)
