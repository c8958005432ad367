import numpy as np
import pytest
import scipy.sparse as sp

import jaxred
from jaxred.systems.shifted_system import analyze


def insulated_rod(n):
    """Of length 1, heated at one end. Its slowest decay rate tends to pi^2."""
    W = sp.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(n, n)) * n**2
    return W - sp.diags_array(W.sum(1)), np.eye(n, 1)


@pytest.mark.parametrize("n", [30, 300, 3000])
@pytest.mark.parametrize("sensor", [0, -1])
def test_the_default_shift_follows_the_slow_time_scale_on_any_grid(n, sensor):
    A, B = insulated_rod(n)
    shift = analyze(jaxred.System(A, B, np.roll(B, sensor))).shift
    assert 0.05 < shift / np.pi**2 < 2


def test_it_waits_for_a_delayed_response():
    n = 500
    A = sp.diags_array([np.ones(n - 1), np.append(-np.ones(n - 1), 0)], offsets=[-1, 0])
    shift = analyze(jaxred.System(A, np.eye(n, 1), np.eye(n)[-1])).shift
    assert 0.05 < shift * n < 1


def test_an_integrator_that_no_output_sees_leaves_the_shift_well_below_the_decay():
    A = [[-1.0, 0], [1, 0]]
    assert 1e-3 <= analyze(jaxred.System(A, [1, 0], [1, 0]), every_node=True).shift <= 1e-2
