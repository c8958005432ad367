"""Self and mutual step responses as one RC network."""

import numpy as np
import pytest

import jaxred
from jaxred.cli.main import main
from tests.io.simulators import voltages
from tests.support import assert_close, dense, read, response, shared, step_states

TIMES = np.geomspace(1e-4, 100, 31)
STACK = dense(jaxred.example("stack:4"))
# The two sources, and a sensor on the base plate.
FULL = STACK._replace(C=np.vstack([STACK.C, np.eye(128)[-1]]))


def steps(model, times=TIMES):
    rates, V = np.linalg.eig(model.A)
    risen = np.expm1(np.multiply.outer(times, rates)) / rates
    return ((model.C @ V * risen[:, None]) @ np.linalg.solve(V, model.B)).real


CURVES = steps(FULL)


def worst_error(found, curves):
    """A port's own curve counts against its value at the time, and another against its last."""
    scales = np.where(np.eye(*curves.shape[1:], dtype=bool), curves, curves[-1])
    return (abs(found - curves) / scales).max()


def text_of(header, *columns):
    rows = np.transpose(columns).tolist()
    return "\n".join([header, *(",".join(map(repr, row)).replace("nan", "") for row in rows)])


@pytest.fixture(scope="module")
def fitted():
    return jaxred.reduce(jaxred.from_step_response(TIMES, CURVES), order=13, iterations=100)


def test_sources_and_a_sensor_become_pins_of_one_network(fitted, tmp_path):
    assert fitted.step_error == pytest.approx(worst_error(steps(fitted.model), CURVES), rel=1e-4)
    assert fitted.step_error < 0.02
    assert_close(response(fitted.model, [0]), response(FULL, [0]), 0.01)
    jaxred.save(fitted, tmp_path / "m.cir", pins="nodes")
    deck = ".include m.cir\nX1 a b s 0 m\nI1 0 a pwl(0 0 1u 10)\nI2 0 b pwl(0 0 1u 30)"
    true = FULL.C @ step_states(FULL, [2.0])[0] @ [10, 30]
    assert voltages(tmp_path, deck, "abs", 2.0) == pytest.approx(true, rel=0.02)


def test_a_saved_model_opens_whole_and_is_assessed_again(fitted, tmp_path):
    jaxred.save(fitted, tmp_path / "m.mat")
    again = jaxred.load(tmp_path / "m.mat")
    assert_close(again.measured, fitted.measured, 0)
    scores = jaxred.assess(jaxred.from_step_response(TIMES, CURVES), again)
    assert scores.errors == pytest.approx(fitted.errors)


def test_noise_on_the_curves_does_not_reach_the_model():
    noisy = CURVES[:, :2] * (1 + 0.01 * np.random.default_rng(0).normal(size=(31, 2, 2)))
    result = jaxred.reduce(jaxred.from_step_response(TIMES, noisy), order=12, iterations=50)
    later = np.geomspace(1e-4, 1e9, 60)
    assert worst_error(steps(result.model, later), steps(STACK, later)) < 0.025


Z11, Z12, Z22, Z31, Z32 = (CURVES[:, i, j] for i, j in [(0, 0), (0, 1), (1, 1), (2, 0), (2, 1)])
SHORT = np.where(np.arange(31) < 30, 1, np.nan)
DIGITISED = "Z11,,Z12,,Z22,,Z31,,Z32,\n" + ",".join(["X,Y"] * 5)
TABLES = {
    "a triangle": text_of("t [s],Z11 [K/W],Z12,Z13,Z22,Z23", TIMES, Z11, Z12, Z31, Z22, Z32),
    "a sensor between": text_of("t,Z33,Z23,Z21,Z31,Z11", TIMES, Z22, Z32, Z31, Z12, Z11),
    "names": text_of("t,Z_a_a,Z_b_b,Z_a_b,Z_ntc_a,Z_ntc_b", TIMES, Z11, Z22, Z12, Z31, Z32),
    "own times": text_of(
        "t [ms],Zth11,t [s],Zth12,Zth22,Zth31,time,Zth32",
        *(1e3 * TIMES, Z11, TIMES, Z12, Z22, Z31, TIMES[::-1] * SHORT, Z32[::-1] * SHORT),
    ),
    "a digitiser": text_of(DIGITISED, *(x for z in (Z11, Z12, Z22, Z31, Z32) for x in (TIMES, z))),
}


@pytest.mark.parametrize("layout", TABLES)
def test_each_layout_of_a_table_gives_the_same_system(tmp_path, layout):
    system = read(tmp_path, "z.csv", TABLES[layout], format="step")
    assert worst_error(steps(dense(system)), CURVES) < 0.01


def test_each_source_of_a_cooling_log_has_its_own_switch():
    times = np.append([-1, 0], TIMES)[:, None, None] + np.array([2.0, 5.0])
    logs = 40 - np.vstack([np.zeros((2, 3, 2)), CURVES])
    times, logs = np.vstack([times[:1] - 1, times]), np.vstack([logs[:1], logs])
    system = jaxred.from_step_response(np.broadcast_to(times, logs.shape), logs, cooling=True)
    assert worst_error(steps(dense(system))[8:], CURVES[8:]) < 0.01


@pytest.mark.parametrize(
    ("header", "flags", "message"),
    [
        ("t,Z11,Z22,Z33", [], "no curve from port2 to port1"),
        ("t,Z11,Z12,Z23", [], "neither has a curve of its own"),
        ("t,Z11,Z12,Z12", [], "given twice"),
        ("t,Z11,Z12,power", [], "--ignore power"),
        ("t,Z11,Z12,Z22", ["--order", "1"], "--order"),
        ("t,Z11,Z12,Z22", ["--order", "4", "--match-gain"], "--match-gain"),
        ("t,Z11,Z12,Z22", ["--order", "4", "--loss", "h2"], "--loss"),
    ],
)
def test_what_cannot_be_honoured_is_refused(tmp_path, capsys, header, flags, message):
    (tmp_path / "z.csv").write_text(text_of(header, TIMES, Z11, Z12, Z22))
    assert main(["reduce", str(tmp_path / "z.csv"), "--format", "step", *flags]) == 2
    assert message in capsys.readouterr().err


def test_six_dies_meet_their_target(tmp_path):
    path = shared("cases/dies-zth.csv")
    words = ["reduce", str(path), "--format", "step", "--order", "36", "--iterations", "60"]
    assert main([*words, "--pins", "nodes", "-o", str(tmp_path / "dies.cir")]) == 0
    times, *columns = np.loadtxt(path, delimiter=",", skiprows=1).T
    curves = np.zeros((len(times), 6, 6))
    curves[:, *np.triu_indices(6)] = np.transpose(columns)
    netlist = dense(jaxred.read_system(tmp_path / "dies.cir"))
    assert worst_error(steps(netlist, times), np.maximum(curves, curves.mT)) < 0.02
