import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxred
from jaxred.cli.main import main
from jaxred.report.words import foster_table
from jaxred.systems.ladders import cauer_ladder
from tests import support

TIMES = np.geomspace(1e-4, 20, 50)
RESISTANCES, CONSTANTS = np.array([0.02, 0.1, 0.3]), np.array([1e-3, 0.04, 1.5])
CURVE = -np.expm1(-TIMES[:, None] / CONSTANTS) @ RESISTANCES


def errors(result, times, values):
    return abs((result.model.C @ support.step_states(result.model, times)).ravel() / values - 1)


def test_an_exact_curve_gives_back_its_terms_as_a_ladder():
    result = jaxred.reduce(jaxred.from_step_response(TIMES, CURVE), order=3)
    np.testing.assert_allclose(foster_table(result), np.c_[RESISTANCES, CONSTANTS], rtol=1e-3)
    K = result.capacities[:, None] * result.model.A
    assert not np.triu(K, 2).any()
    assert abs(K.sum(1)[:-1]).max() < 1e-12 * abs(K).max() < -K.sum(1)[-1]
    assert result.window == (TIMES[0], TIMES[-1])


@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_a_noisy_shuffled_curve_is_judged_at_its_points(seed):
    rng = np.random.default_rng(seed)
    order, units = rng.permutation(len(TIMES)), 10 ** rng.uniform(-6, 6, 2)
    times, values = units[0] * TIMES[order], units[1] * CURVE[order] * rng.uniform(0.98, 1.02, 50)
    result = jaxred.reduce(jaxred.from_step_response(times, values), order=3, iterations=60)
    assert result.step_error == pytest.approx(errors(result, times, values).max(), rel=1e-3)
    assert result.step_error < 0.035
    assert result.peak_gain_error > 0.999 * (errors(result, times, values) * values).max()


@given(st.integers(0, 10**6), st.integers(1, 12))
def test_a_ladder_has_the_impedance_of_its_terms(seed, count):
    R, tau = 10 ** np.random.default_rng(seed).uniform(-4, 2, (2, count))
    points, found = 1j / tau, np.inf
    for capacity, resistance in np.transpose(cauer_ladder(R, tau))[::-1]:
        found = points * capacity + 1 / (resistance + 1 / found)
    np.testing.assert_allclose(1 / found, 1 / (1 + np.outer(points, tau)) @ R, rtol=1e-9)


@pytest.mark.parametrize(
    "layout",
    [
        ("t [s],Zth [K/W]\n", ",", "."),
        ("", " ", "."),
        ("Module 7\nt;Z\ns;K/W\n", ";", ","),
        ("# t Z\n", "\t", "."),
    ],
)
def test_a_table_is_a_curve_on_request_and_never_a_graph(tmp_path, layout):
    head, delimiter, decimal = layout
    rows = (
        f"{t!r}{delimiter}{z!r}\n".replace(".", decimal) for t, z in np.c_[TIMES, CURVE].tolist()
    )
    text = head + "".join(rows)
    system = support.read(tmp_path, "z.csv", text, format="step")
    np.testing.assert_array_equal(system.measured, [TIMES, CURVE])
    if "K/W" not in head.partition("\n")[0]:
        with pytest.raises(jaxred.InputError, match="--format step"):
            support.read(tmp_path, "z.csv", text)


def test_a_cooling_curve_is_converted_only_on_request():
    times, values = np.append(0, TIMES), 25 + CURVE[-1] - np.append(0, CURVE)
    with pytest.raises(jaxred.InputError, match="--cooling"):
        jaxred.from_step_response(times, values)
    result = jaxred.reduce(jaxred.from_step_response(times, values, cooling=True), order=3)
    assert errors(result, TIMES, CURVE).max() < 1e-3


def test_a_datasheet_curve_meets_its_target(tmp_path, capsys):
    sheet = json.loads(support.shared("data/zth-infineon/Infineon_FF200R12KE3.json").read_text())
    points = np.array(sheet["switch"]["thermal_foster"]["graph_t_rthjc"])
    np.savetxt(tmp_path / "z.csv", points.T, delimiter=",", header="t [s],Zth [K/W]", comments="")
    words = ["reduce", str(tmp_path / "z.csv"), "--format", "step", "--order", "4"]
    assert main([*words, "-o", str(tmp_path / "z.mat"), "--report", str(tmp_path / "z.html")]) == 0
    printed, result = capsys.readouterr().out, jaxred.load(tmp_path / "z.mat")
    assert "Foster term 4" in printed
    assert any("fixes only the response at its port" in note for note in result.notes)
    assert errors(result, *points).max() < 0.02
    assert result.measured.shape == points.shape


@pytest.mark.parametrize("header", ["Zth [K/W],t [s]", "T,Time", "Zth (K/W),pulse width (s)"])
def test_the_header_says_when_the_time_comes_second(tmp_path, header):
    np.savetxt(tmp_path / "x.csv", np.c_[CURVE, TIMES], delimiter=",", header=header, comments="")
    system = jaxred.read_system(tmp_path / "x.csv", format="step")
    np.testing.assert_allclose(system.measured, [TIMES, CURVE])
