"""What the pipeline does when a grid, a surrogate, an order or a fit proves not to be enough."""

import numpy as np
import pytest
import scipy.sparse as sp

import jaxred
from jaxred.surrogate import compression, quadrature
from tests.support import frequency_error, random_system


def test_a_coarse_surrogate_is_refined_and_the_fit_goes_on():
    system = jaxred.example("heat:20")
    result = jaxred.reduce(system, tolerance=0.1, solver="lu", iterations=400)
    assert result.surrogate_error < 0.02 * result.relative_h2_error


def test_a_coarse_grid_is_refined_and_the_fit_goes_on(system, monkeypatch):
    method = jaxred.LevenbergMarquardt()
    fine = jaxred.reduce(system, method=method)
    choose = quadrature._choose_poles
    monkeypatch.setattr(
        quadrature,
        "_choose_poles",
        lambda known, slack, least: choose(known, slack, least)[: None if least else 4],
    )
    result = jaxred.reduce(system, method=method, iterations=2000)
    assert result.relative_h2_error < 1.2 * fine.relative_h2_error
    assert result.history.error[-1] == pytest.approx(frequency_error(system, result.model), 0.01)


def test_a_surrogate_that_cannot_be_refined_is_owned_up_to(monkeypatch):
    monkeypatch.setattr(compression.Compression, "_rounding", lambda _: 1e-3)
    notes = " ".join(jaxred.reduce(jaxred.example("heat:8"), iterations=60).notes)
    assert "could not reach the tolerance 1.0e-07" in notes
    assert "The reported error is uncertain by about 1.0e-03" in notes


def test_the_steady_state_is_checked_against_the_full_system():
    """One node holds half of the gain, and is so slow that it holds none of the H2 norm."""
    plate = jaxred.example("heat:20")
    gain = plate.C[0] @ np.linalg.solve(-plate.A.toarray(), plate.B[:, 0])
    A = sp.block_diag([plate.A, [[-1e-13]]])
    B, C = np.append(plate.B[:, 0], 1e-13 * gain), np.append(plate.C[0], 1)
    system = jaxred.System(A, B, C, clusters=np.append(plate.clusters, 0))
    result = jaxred.reduce(system, method="palm", iterations=0, tolerance=1e-3)
    A, B, C = result.model
    found = (C @ np.linalg.solve(-A, B)).item()
    assert result.steady_state_error == pytest.approx(abs(found / (2 * gain) - 1), rel=1e-4)


def test_a_fit_that_ends_worse_than_its_start_gives_the_start():
    class Misled(jaxred.Method):
        def init(self, problem, start):
            return jaxred.Iterate(start._replace(C=99 * start.C)), None

        def advance(self, problem, iterate, state):
            return iterate, state

    result = jaxred.reduce(random_system(1), method=Misled(), iterations=1)
    assert result.relative_h2_error == result.initial_relative_h2_error
    assert np.array_equal(result.model.C, result.initial.C)
