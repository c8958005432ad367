import numpy as np
import pytest
import scipy.io
from hypothesis import example, given, settings
from hypothesis import strategies as st

import jaxred
from jaxred.losses import Step
from tests.support import (
    assert_close,
    dense,
    frequency_error,
    random_weights,
    reference,
    response,
    shared,
    step_states,
)


def circuit(seed, paired=True):
    rng = np.random.default_rng(seed)
    W = random_weights(rng, 12)
    G = W + W.T - np.diag((W + W.T).sum(1) + np.eye(12)[5])
    B, capacities = np.eye(12)[:, [0, 11]], 10 ** rng.uniform(-2, 1, 12)
    C = B.T if paired else np.eye(12)[[3, 7]]
    return jaxred.System(G, B, C, E=capacities, clusters=np.arange(12) // 3)


def worst_step_error(system, model, window):
    times = np.geomspace(*window, 200)
    full, small = (x.C @ step_states(x, times) for x in (dense(system), model))
    settled = response(dense(system), [0])[0]
    return (abs(small - full) / np.where(np.eye(2, dtype=bool), full, settled)).max()


@settings(max_examples=15)
@given(st.integers(0, 999), st.booleans())
@example(400, False)  # where a conductance and a capacity can drift fifteen decades apart
def test_the_model_is_an_rc_network(seed, paired):
    system = circuit(seed, paired)
    result = jaxred.reduce(system, structure="reciprocal", iterations=40)
    G = result.capacities[:, None] * result.model.A
    assert_close(G, G.T, 1e-12)
    assert min(result.capacities.min(), (G - np.diag(G.diagonal())).min() + 1e-300) > 0
    assert G.sum(1).max() <= 1e-12 * abs(G).max()
    assert result.relative_h2_error < result.initial_relative_h2_error
    assert result.relative_h2_error == pytest.approx(frequency_error(system, result.model), 0.01)


def test_a_system_that_is_not_reciprocal_is_refused_naming_an_edge():
    A = np.array([[-3.0, 1, 1], [1, -3, 1], [1, 0, -3]])
    system = jaxred.System(A, [1, 0, 0], [0, 0, 1], node_names="abc")
    with pytest.raises(jaxred.InputError, match=r"'b'.*'c'|'c'.*'b'"):
        jaxred.reduce(system, order=2, structure="reciprocal")


@pytest.mark.parametrize("structure", [None, "reciprocal"])
def test_the_step_loss_lowers_the_step_error_that_is_reported(structure):
    system, window = circuit(3), (1e-3, 100)
    plain, fitted = (
        jaxred.reduce(system, structure=structure, loss=x, iterations=200)
        for x in (None, Step(window))
    )
    found = worst_step_error(system, fitted.model, window)
    assert found < 0.8 * worst_step_error(system, plain.model, window)
    assert (fitted.step_error, fitted.window) == (pytest.approx(found, rel=0.03), window)
    assert plain.step_error == pytest.approx(
        worst_step_error(system, plain.model, plain.window), rel=0.03
    )
    gain, true = (response(x, [0])[0] for x in (plain.model, dense(system)))
    assert plain.steady_state_error == pytest.approx(abs(gain / true - 1).max())


def test_a_target_error_is_then_of_the_step_and_the_gain_can_be_matched():
    system = circuit(3)
    result = jaxred.reduce(system, loss="step", target_error=0.03, match_gain=True, iterations=100)
    assert result.status.success
    assert worst_step_error(system, result.model, result.window) < 0.031
    assert_close(response(result.model, [0]), response(dense(system), [0]), 1e-8)


def test_the_power_module():
    path, window = shared("cases/module.mat"), (1e-5, 100)
    system, matrices = jaxred.read_system(path), scipy.io.loadmat(path, spmatrix=False)
    options = {"structure": "reciprocal", "loss": Step(window), "iterations": 150}
    result = jaxred.reduce(system, order=15, **options)
    assert (
        reference("measures").step_error([matrices[x] for x in "ABCE"], result.model, window) < 0.02
    )
