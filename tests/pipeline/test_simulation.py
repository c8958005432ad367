import numpy as np
import pytest
import scipy.signal

import jaxred
from tests.support import assert_close, random_system

TIMES = np.linspace(0, 20, 201)
INPUTS = np.column_stack([np.sin(TIMES) ** 2, TIMES < 5])


@pytest.mark.parametrize(("n", "leak"), [(12, 0.3), (300, 0.3), (300, 0.0), (300, -0.2)])
def test_a_full_system_matches_scipy(n, leak):
    system = random_system(0, n, leak=leak)
    expected = scipy.signal.lsim(jaxred.to_scipy(system), INPUTS, TIMES)[1]
    assert_close(jaxred.simulate(system, TIMES, INPUTS), expected, 1e-7)


def test_the_peak_error_bound_holds_and_d_passes_through(system, result):
    full = jaxred.simulate(system, TIMES, INPUTS) + INPUTS @ result.D.T
    peak = np.linalg.norm(full - jaxred.simulate(result, TIMES, INPUTS), axis=1).max()
    bound = result.peak_error_bound * np.trapezoid((INPUTS**2).sum(1), TIMES) ** 0.5
    assert bound / 50 < peak <= bound


def test_uneven_times_and_inputs_as_a_function_or_a_constant():
    model, times = jaxred.Model([[-1.0]], [[1.0]], [[1.0]]), np.array([0, 0.1, 1, 5])
    assert_close(jaxred.simulate(model, times, 2)[:, 0], 2 - 2 * np.exp(-times), 1e-13)
    assert_close(
        jaxred.simulate(model, times, lambda t: t)[:, 0], times - 1 + np.exp(-times), 1e-13
    )
    with pytest.raises(jaxred.InputError, match="increasing"):
        jaxred.simulate(model, times[::-1], 1)
