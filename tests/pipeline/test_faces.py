"""A body with cooled faces, against its own dense matrices and in ngspice."""

import jax
import numpy as np
import pytest
import scipy.io

import jaxred
from jaxred.cli.main import main
from jaxred.losses.sampled import SampledFit
from jaxred.losses.views import Mixture
from jaxred.report.circuit import circuit_table
from jaxred.structures.rc_network import RcNetwork
from jaxred.systems.measured import Samples
from tests.io.simulators import ngspice, voltages
from tests.support import assert_close, dense, response, step_states

WINDOW = (1e-2, 1e3)
FILMS = {"h_top": 30.0, "h_bottom": 4e3, "h_sides": 200.0}


@pytest.fixture(scope="module")
def package():
    return jaxred.example("package:4")


@pytest.fixture(scope="module")
def fitted(package):
    return jaxred.reduce(package, order=14, loss=jaxred.losses.Step(WINDOW), iterations=24)


def test_a_point_has_an_ambient_and_a_flow_for_each_face():
    rod = jaxred.ParametricSystem(
        [[-2.0, 2], [2, -2]],
        [1, 0],
        [1, 0],
        E=[3, 5],
        faces={"left": [0.5, 0], "right": [0, 0.25]},
        ranges={"h_right": (0, 9), "h_left": (1, 9)},
    )
    point = rod.at(h_right=4).at(h_left=2)
    # A conductance of 1 to the left ambient, and of 2/3 to the right one.
    expected = [[0.6, 0.6, 0.4], [0.6, 0.6, 0.4], [0.4, 0.4, 0.6]]
    assert_close(response(dense(point), [0])[0], np.array(expected), 1e-12)
    assert point.input_names == ("input 0", "left ambient", "right ambient")


@pytest.mark.parametrize("films", [FILMS, dict.fromkeys(FILMS, 1.0), dict.fromkeys(FILMS, 1e4)])
def test_the_model_conserves_heat_and_has_the_errors_that_it_reports(package, fitted, films):
    model, full = fitted.at(**films), dense(package.at(**films))
    gains = response(model, [0])[0]
    assert_close(gains[2:, :2].sum(0), np.ones(2), 1e-9)
    assert_close(gains[:2, 2:].sum(1), np.ones(2), 1e-9)
    assert_close(model.C.sum(1), full.C.sum(1), 1e-12)
    times = np.geomspace(*WINDOW, 16)
    found, true = (x.C @ step_states(x, times)[:, :, :2] for x in (model, full))
    own = abs(found / true - 1)[:, [0, 1], [0, 1]].max()
    assert max(own, abs(found - true)[:, 2:].max()) <= 1.001 * fitted.step_error < 0.06


def test_the_faces_are_pins_with_their_own_ambients(package, fitted, tmp_path):
    jaxred.save(fitted, tmp_path / "chip.cir")
    assert ".subckt chip left right top bottom sides ref " in (tmp_path / "chip.cir").read_text()
    settings = " ".join(f"{name}={value}" for name, value in FILMS.items())
    deck = f""".include chip.cir\nX1 a b top board sides 0 chip {settings}
        Vtop top 0 25\nVboard board 0 70\nVsides sides 0 40\nI1 0 a pwl(0 0 1u 2)"""
    full = dense(package.at(**FILMS))
    at_rest = response(full, [0])[0] @ [0, 0, 25, 70, 40]
    rises = 2 * (full.C @ step_states(full, [3.0])[0])[:2, 0]
    found = np.array(voltages(tmp_path, deck, "ab", 3.0))
    assert abs(found - at_rest[:2] - rises).max() < fitted.step_error * rises[0]
    flows = ngspice(tmp_path, deck, "op\nprint i(vtop) i(vboard) i(vsides)")
    net = at_rest[2:] - full.C[2:].sum(1) * [25, 70, 40]
    assert_close(np.array([*flows.values()]), net, 0.05)
    assert abs(sum(flows.values())) < 1e-9


def test_the_package_sits_on_a_board(package, fitted, tmp_path):
    jaxred.save(fitted, tmp_path / "chip.cir", at=FILMS)
    deck = ".include chip.cir\nX1 a b 0 board 0 0 chip\nRboard board 0 20\nI1 0 a 1"
    G = response(dense(point := package.at(**FILMS)), [0])[0]
    board = G[3, 0] / (1 / 20 + point.C[3].sum() - G[3, 3])
    found = ngspice(tmp_path, deck, "op\nprint v(a) v(board)")
    assert [*found.values()] == pytest.approx([G[0, 0] + G[0, 3] * board, board], rel=0.03)


@pytest.mark.parametrize("ending", ["mat", "graphml"])
def test_a_saved_model_opens_whole(fitted, tmp_path, ending):
    jaxred.save(fitted, tmp_path / f"chip.{ending}")
    again = jaxred.load(tmp_path / f"chip.{ending}")
    assert_close(again.at(**FILMS), fitted.at(**FILMS), 0)
    assert_close((*again.model, again.D + 1), (*fitted.model, fitted.D + 1), 0)
    assert_close(again.ports.least, fitted.ports.least, 0)


def test_a_saved_model_is_a_system_with_faces(fitted, tmp_path):
    jaxred.save(fitted, tmp_path / "chip.mat")
    body = jaxred.read_system(tmp_path / "chip.mat")
    assert_close(dense(body.at(**FILMS)), fitted.at(**FILMS), 1e-12)
    assert body.at(**FILMS).output_names == fitted.output_names


def test_the_ports_of_a_face_are_differentiated_in_its_film(fitted):
    def markov(h):
        A, B, C = fitted.at(**FILMS | {"h_top": h})
        return (C @ A @ B)[2, 2]

    assert_close(jax.jit(jax.grad(markov))(30.0), (markov(30.01) - markov(29.99)) / 0.02, 1e-5)


def test_faces_go_with_a_leak_a_sensor_another_term_and_a_fixed_film(tmp_path):
    joint = np.zeros((4, 4))
    joint[1:3, 1:3] = [[-1, 1], [1, -1]]
    A = np.array([[-2.0, 2, 0, 0], [2, -2.5, 0, 0], [0, 0, -3, 3], [0, 0, 3, -3]])
    body = jaxred.ParametricSystem(
        A,
        np.eye(4)[0],
        np.eye(4)[[0, 2]],
        E=[1, 2, 3, 4],
        terms={"1/r": joint},
        faces={"lid": [1, 0, 0, 0], "base": [0, 0, 0.5, 1]},
        ranges={"h_lid": (0.1, 1), "r": (0.5, 5), "h_base": (0, 10)},
    ).at(h_lid=0.3)
    result = jaxred.reduce(body, order=4, iterations=25)
    jaxred.save(result, tmp_path / "m.npz")
    assert jaxred.assess(body, jaxred.load(tmp_path / "m.npz")).step_error < 2e-3
    jaxred.save(result, tmp_path / "m.cir")
    deck = ".include m.cir\nX1 j s lid 0 0 m r=2 h_base=3\nV1 lid 0 10\nI1 0 j 1"
    true = response(dense(body.at(r=2, h_base=3)), [0])[0, :2] @ [1, 10, 0]
    found = ngspice(tmp_path, deck, "op\nprint v(j) v(s)")
    assert [*found.values()] == pytest.approx(true, rel=2e-3)


@pytest.mark.parametrize("seed", range(3))
def test_the_derivatives_of_a_network_are_those_of_its_responses(seed):
    rng = np.random.default_rng(seed)
    conductances = rng.uniform(0.5, 2, (3, 4, 7))
    conductances[0, :, 4:6] = conductances[1:, :, [0, 1, 2, 3, 6]] = 0
    conductances[1, :, 5] = conductances[2, :, 4] = 0
    factors = np.array([1, 0.3, 2])
    network = RcNetwork.of(conductances, rng.uniform(1, 9, 4), np.eye(4, 1), np.eye(2, 4), factors)
    times, ports = rng.uniform(0.1, 9, 12), (rng.integers(0, 4, 12), rng.integers(0, 3, 12))
    samples = Samples(times, np.ones(12), *ports, np.ones(12))
    loss = Mixture(factors).loss(SampledFit.of(samples, samples, is_exact=True))
    at, direction = network.start, 0.1 * rng.normal(size=len(network.start))

    def residual(step):
        model = Mixture(factors)(network.decode(at + step * direction))
        return ((model.C @ step_states(model, times))[np.arange(12), *ports] - 1) / 12**0.5

    fit, frame = loss.linearize(network.decode(at)), network.frame(at)
    J, slope = fit.jacobian(frame), (residual(1e-4) - residual(-1e-4)) / 2e-4
    assert_close((fit.residual, J @ direction), (residual(0), slope), 1e-7)
    assert_close(fit.push(frame.push(direction)), slope, 1e-7)
    assert_close(frame.pull(fit.pull(slope)), slope @ J, 1e-10)
    bend = (residual(1e-2) - 2 * residual(0) + residual(-1e-2)) / 1e-4
    assert_close(fit.curvature(frame.push(direction), frame.curvature(direction)), bend, 0.03)
    assert_close(network.encode(network.decode(at)), at, 1e-9)


@pytest.mark.parametrize(
    ("changes", "flags", "message"),
    [
        ({}, ["--order", "1"], "at least 2"),
        ({}, ["--order", "2", "--structure", "positive"], "is an RC network"),
        ({"face_top": [-1.0, 2]}, ["--order", "2"], "must not be negative"),
        ({"range_h_top": [-1, 2]}, ["--order", "2"], "cannot be negative"),
        ({"range_h_top": [0, 2]}, ["--order", "2"], "at h_top = 0"),
        ({"A": [[-1.0, 1], [2, -2]]}, ["--order", "2"], "needs a symmetric A"),
        ({"B": [2.0, 0]}, ["--order", "2", "-o", "a.cir"], "must add up to 1"),
    ],
)
def test_what_cannot_be_such_a_network_is_refused(
    changes, flags, message, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    body = {"A": [[-1.0, 1], [1, -1]], "B": [1.0, 0], "C": [1.0, 0], "E": [1.0, 2]}
    scipy.io.savemat("a.mat", body | {"face_top": [0.0, 1], "range_h_top": [1, 9]} | changes)
    assert main(["reduce", "a.mat", *flags]) == 2
    assert message in capsys.readouterr().err


def test_the_table_of_the_network_shares_out_each_face(package, fitted):
    header, *rows = circuit_table(fitted)
    assert header[3:6] == ("Area on top", "Area on bottom", "Area on sides")
    assert {row[2] for row in rows} == {"none"}
    areas = np.array([row[3:6] for row in rows], float)
    assert areas.sum(0) == pytest.approx(package.faces.areas.sum(1), rel=1e-4)
