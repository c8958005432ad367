"""Curves as datasheets, digitisers and testers give them, each of which must give the same Z."""

import numpy as np
import pytest

import jaxred
from jaxred.cli.main import main
from jaxred.losses import Step
from tests.io.simulators import voltages
from tests.support import dense, read, response, shared, step_states

RESISTANCES, CONSTANTS = np.array([0.02, 0.1, 0.3]), np.array([1e-3, 0.04, 1.0])
TIMES, FROM_100_NS = np.geomspace(1e-4, 10, 40), np.geomspace(1e-7, 10, 65)
LATER = np.geomspace(1e-2, 100, 9)


def Z(times):
    return -np.expm1(-np.maximum(times, 0)[:, None] / CONSTANTS) @ RESISTANCES


def steps(model, times):
    return (model.C @ step_states(model, times)).ravel()


def assert_is_Z(system, within=0.01, seconds=1.0, scale=1.0):
    assert steps(dense(system), seconds * LATER) == pytest.approx(scale * Z(LATER), rel=within)


def table(folder, header, *columns, delimiter=",", **options):
    rows = (delimiter.join(map(repr, row)) for row in np.transpose(columns).tolist())
    return read(folder, "z.csv", "\n".join([header, *rows]), format="step", **options)


@pytest.mark.parametrize("seed", [5, 10, 19])
def test_a_spare_state_adds_nothing_that_the_points_do_not_show(seed, tmp_path):
    noisy = Z(TIMES) * np.random.default_rng(seed).uniform(0.98, 1.02, 40)
    result = jaxred.reduce(jaxred.from_step_response(TIMES, noisy), order=6, iterations=100)
    assert response(result.model, [0]).item() == pytest.approx(0.42, rel=0.02)
    # A huge capacity at the end of the ladder would keep the heat from the sink.
    jaxred.save(result, tmp_path / "igbt.cir")
    deck = ".include igbt.cir\nX1 j case igbt\nR1 case 0 2\nI1 0 j pwl(0 0 1u 1)"
    assert voltages(tmp_path, deck, "j", 100) == pytest.approx([2.42], rel=0.01)


def test_a_curve_that_ends_early_still_gives_its_slow_term():
    times = np.geomspace(1e-4, 1, 40)
    result = jaxred.reduce(jaxred.from_step_response(times, Z(times)), order=3, iterations=50)
    assert response(result.model, [0]).item() == pytest.approx(0.42, rel=0.02)
    assert any("still rises" in note for note in result.notes)


def test_only_the_points_in_the_window_are_fitted_and_judged():
    system, inside = jaxred.from_step_response(TIMES, Z(TIMES)), TIMES[TIMES >= 0.2]
    result = jaxred.reduce(system, order=2, loss=Step((0.2, 10)), iterations=50)
    errors = abs(steps(result.model, inside) / Z(inside) - 1)
    assert result.step_error == pytest.approx(errors.max(), rel=1e-3)
    assert result.step_error < 2e-3


@pytest.mark.parametrize(
    ("header", "seconds", "kelvins_per_watt"),
    [
        ("t [ms],Zth [K/W]", 1e-3, 1),
        ("time_us,Zth", 1e-6, 1),
        ("tp/\u00b5s,Zth (K/kW)", 1e-6, 1e-3),
        ("Time in min,Z", 60, 1),
        ("hours,Q [m3/s]", 3600, 1),
        ("A module\nt,Z\nms,mK/W", 1e-3, 1e-3),
        ("# t [ms],Zth [\u00b0C/W]", 1e-3, 1),
    ],
)
def test_units_become_seconds_and_kelvins_per_watt(tmp_path, header, seconds, kelvins_per_watt):
    system = table(tmp_path, header, TIMES / seconds, Z(TIMES) / kelvins_per_watt)
    assert_is_Z(system)
    assert any("to seconds" in note for note in system.notes)


def test_a_unit_stays_with_its_name_between_spaces(tmp_path):
    assert_is_Z(table(tmp_path, "Zth [K/W] t [ms]", Z(TIMES), 1e3 * TIMES, delimiter=" "))


@pytest.mark.parametrize(
    ("heading", "ambient", "watts"),
    [("T [degC]", 25, 100), ("Tj", 25, 1e3), ("junction [K]", 298, 10), ("T [K]", 0, 100)],
)
def test_a_column_of_temperatures_gives_their_rise(tmp_path, heading, ambient, watts):
    assert_is_Z(table(tmp_path, f"t [s],{heading}", TIMES, ambient + watts * Z(TIMES)), scale=watts)


@pytest.mark.parametrize("times", [TIMES, np.linspace(0, 10, 50)])
def test_an_ambient_that_no_header_explains_is_refused_by_name(times):
    with pytest.raises(jaxred.InputError, match=r"begins level at 25.*ambient"):
        jaxred.from_step_response(times, 25 + 100 * Z(times))


def test_a_true_jump_is_kept_if_the_curve_says_so(tmp_path):
    told = jaxred.from_step_response(np.append(0, TIMES), np.append(0, 0.2 + Z(TIMES)))
    for system in (told, table(tmp_path, "t,Zth [K/W]", TIMES, 0.2 + Z(TIMES))):
        assert steps(dense(system), LATER) == pytest.approx(0.2 + Z(LATER), rel=0.01)


@pytest.mark.parametrize(
    "text",
    [
        "R [K/W],tau [s]\n0.02,0.001\n0.1,0.04\n0.3,1\n",
        "i;\u03c4_i [ms];Rth,i [K/kW]\n1;1000;100\n2;40;100\n3;1;20\n4;1000;200\n",
        "i,1,2,3\nr_i [K/W],0.02,0.1,0.3\ntau_i [s],0.001,0.04,1\n",
    ],
)
def test_a_table_of_foster_terms_is_read_as_such(tmp_path, text):
    assert_is_Z(read(tmp_path, "z.csv", text, format="step"), 1e-9)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("R,C\n1,2\n3,4\n5,6\n", "Foster terms or a Cauer"),
        ("R,tau\n1,2\n-3,4\n", "must be positive"),
        ("R,tau\n1,2\n3,\n", "line 3"),
    ],
)
def test_terms_that_are_no_foster_sum_are_refused(tmp_path, text, message):
    with pytest.raises(jaxred.InputError, match=message):
        read(tmp_path, "z.csv", text, format="step")


WAITING, EVERY_MS = np.arange(0, 2, 0.1), np.arange(0, 12, 1e-3)
LOGS = {
    "from the first point": (TIMES, 0, 0),
    "a transient": (FROM_100_NS, 0, 1.5),
    "a transient against the cooling": (FROM_100_NS, 0, -1.5),
    "a wait": (np.append(WAITING, 2 + TIMES), 2, 0),
    "a wait and a transient": (np.append(WAITING, 2 + FROM_100_NS), 2, 1.5),
    "an even clock": (EVERY_MS, 2, 0),
    "negative times": (EVERY_MS - 2, 0, 0),
}


@pytest.mark.parametrize("noise", [0, 2e-4])
@pytest.mark.parametrize("log", LOGS)
def test_a_cooling_log_gives_the_drop_since_the_switch(log, noise):
    times, switch, transient = LOGS[log]
    since = times - switch
    values = 25.42 - Z(since) + (since > 0) * transient * np.exp(-abs(since) / 2e-6)
    values += noise * np.random.default_rng(0).normal(size=len(times))
    assert_is_Z(jaxred.from_step_response(times, values, cooling=True), 0.03)


def test_a_change_with_the_root_of_time_is_extrapolated_across_a_given_transient(tmp_path):
    def heat(times):
        return np.tanh(np.sqrt(times))

    # This transient is too slow to be found, so the user gives its end.
    values = 30 - heat(FROM_100_NS) + np.exp(-FROM_100_NS / 3e-4)
    system = table(tmp_path, "t,U", FROM_100_NS, values, cooling=True, transient=4e-3)
    assert steps(dense(system), LATER[:6]) == pytest.approx(heat(LATER[:6]), rel=0.02)


def test_a_real_led_log_keeps_its_fast_part(capsys):
    path = shared("data/zth-pyrth/LED_data.txt")
    volts = np.loadtxt(path, skiprows=2)[:, 1]
    assert response(dense(jaxred.read_system(path, cooling=True)), [0]).item() == pytest.approx(
        volts[0] - volts[-1], rel=0.01
    )
    assert main(["reduce", str(path), "--format", "step", "--transient", "0", "--order", "2"]) == 2
    assert "--cooling" in capsys.readouterr().err


@pytest.mark.parametrize("header", ["t [s],Zth [K/W]", "time,Z11,Z12,Z22"])
def test_a_header_of_impedances_needs_no_flag(header, tmp_path):
    times = np.geomspace(1e-2, 30, 20)
    curves = -np.expm1(-times[:, None] / [1, 3, 2]) * [1, 0.2, 0.5]
    table = np.column_stack([times, curves[:, : header.count(",")]])
    np.savetxt(tmp_path / "z.csv", table, delimiter=",", header=header, comments="")
    found, told = (jaxred.read_system(tmp_path / "z.csv", format=x) for x in (None, "step"))
    assert type(found) is type(told)
    np.testing.assert_array_equal(found.A.toarray(), told.A.toarray())
