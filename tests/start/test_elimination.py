"""Floating RC trees keep their total capacity and their delays."""

import numpy as np
import pytest

import jaxred
from tests.support import assert_close, dense, step_states


def tree(n=80, sinks=5):
    rng, W = np.random.default_rng(3), np.zeros((n, n))
    for i in range(1, n):
        W[i, i - 1 if rng.random() < 0.85 else rng.integers(i)] = 10 ** rng.uniform(-1.3, 0)
    W += W.T
    B = np.eye(n)[:, [0, *np.flatnonzero((W > 0).sum(1) == 1)[-sinks:]]]
    return jaxred.System(W - np.diag(W.sum(1)), B, B.T, E=10 ** rng.uniform(-15.5, -14.5, n))


def driven(model, ohms):
    """By a voltage, through a resistor at the first port."""
    A, B, C = model
    return jaxred.Model(A - np.outer(B[:, 0], C[0]) / ohms, B[:, :1] / ohms, C[1:])


def elmore(model):
    return model.C @ np.linalg.solve(model.A, np.linalg.solve(model.A, model.B))


def test_the_start_has_the_exact_capacity_and_elmore_delays():
    result = jaxred.reduce(system := tree(), order=9, structure="reciprocal", iterations=0)
    assert_close(*(elmore(driven(x, 30)) for x in (result.initial, dense(system))), 1e-9)


@pytest.mark.parametrize("shift", [None, 1e13])
def test_a_step_fit_keeps_them(shift):
    system = tree()
    result = jaxred.reduce(
        system, order=10, structure="reciprocal", loss="step", shift=shift, iterations=40
    )
    assert result.capacities.sum() == pytest.approx(system.capacities.sum(), rel=0.01)
    assert result.window[1] > 3 / np.sort(abs(np.linalg.eigvals(dense(system).A)))[1]
    for ohms in (10, 1000):
        full, own = (driven(x, ohms) for x in (dense(system), result.model))
        times = elmore(full).max() * np.geomspace(0.3, 3, 9)
        assert_close(*(x.C @ step_states(x, times) for x in (own, full)), 0.02)
