"""A parameter that is a resistance: given and read in ohms, though A is affine in 1 / ohms."""

import jax
import numpy as np
import pytest

import jaxred
from tests.io.simulators import ngspice

# Three nodes in a row, with 2 and 4 ohms between them. The parameter joins the last to ground.
A = np.array([[-0.5, 0.5, 0], [0.5, -0.75, 0.25], [0, 0.25, -0.25]])
SINK, PORT, E = -np.diag([0.0, 0, 1]), [1.0, 0, 0], [1.0, 3, 20]


def resistance(model):
    return -(model.C @ jax.numpy.linalg.solve(model.A, model.B))[0, 0]


@pytest.fixture(scope="module")
def sunk():
    system = jaxred.ParametricSystem(
        A, PORT, PORT, E=E, terms={"1/rsink": SINK}, ranges={"rsink": (1, 20)}
    )
    return jaxred.reduce(system, order=3, structure="reciprocal", iterations=2)


def test_the_model_is_read_and_differentiated_in_ohms(sunk):
    assert sunk.family.ranges == {"rsink": (1, 20)}
    assert 1 <= sunk.survey.points.min() <= sunk.survey.points.max() <= 20
    value, slope = jax.value_and_grad(lambda r: resistance(sunk.at(rsink=r)))(7.0)
    assert (value, slope) == pytest.approx((13, 1), rel=1e-4)


@pytest.mark.parametrize("ending", ["mat", "graphml"])
def test_a_saved_model_stays_in_ohms(sunk, tmp_path, ending):
    jaxred.save(sunk, tmp_path / f"m.{ending}")
    assert resistance(jaxred.load(tmp_path / f"m.{ending}").at(rsink=7)) == pytest.approx(13, 1e-4)


def test_the_subcircuit_takes_ohms(sunk, tmp_path):
    jaxred.save(sunk, tmp_path / "m.cir")
    found = ngspice(tmp_path, ".include m.cir\nX1 j 0 m rsink=7\nI1 0 j 1", "op\nprint v(j)")
    assert found["v(j)"] == pytest.approx(13, rel=1e-4)


def test_sampling_finds_which_parameters_enter_by_their_reciprocal():
    def build(values):
        return jaxred.System(values["g"] * A + SINK / values["r"], PORT, PORT)

    ranges = {"g": (1, 2), "r": (1, 20)}
    found = jaxred.ParametricSystem.sampled(build, ranges).at(r=3).at(g=1.7)
    np.testing.assert_allclose(found.A.toarray(), 1.7 * A + SINK / 3, atol=1e-14)
    with pytest.raises(jaxred.InputError, match="not affine in r"):
        jaxred.ParametricSystem.sampled(lambda x: build(x | {"r": x["r"] + 1}), ranges)
    with pytest.raises(jaxred.InputError, match="cannot include 0"):
        jaxred.ParametricSystem(A, PORT, PORT, terms={"1/r": SINK}, ranges={"r": (0, 1)})
