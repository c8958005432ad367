"""The differentiable tools: norms, simulation and sensitivities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg as la
import scipy.signal
from jax.test_util import check_grads

import jaxred
from tests.support import assert_close, dense, random_system

MODEL = dense(random_system(1, n=4))


def test_the_norm_in_closed_form_and_outside_its_domain(system):
    lag = jaxred.Model(*np.array([-0.5, 2, 3]).reshape(3, 1, 1))
    assert jaxred.h2_norm(lag) == pytest.approx(6)
    assert jaxred.h2_norm(lag, dt=1.0) == pytest.approx(6 / 0.75**0.5)
    assert jaxred.h2_norm(lag._replace(A=-lag.A)) == np.inf
    A, B, C = dense(system)
    squared = np.trace(C @ la.solve_continuous_lyapunov(A, -B @ B.T) @ C.T)
    assert jaxred.h2_norm(system) == pytest.approx(squared**0.5)
    check_grads(jax.jit(jaxred.h2_norm), (MODEL,), order=2, eps=1e-5)


@pytest.mark.parametrize("hold", ["zero", "linear"])
def test_either_hold_matches_scipy_on_the_host_and_under_jit(hold):
    times, u = np.arange(12.0), np.random.default_rng(0).random((12, 2))
    expected = scipy.signal.lsim((*MODEL, np.zeros((2, 2))), u, times, interp=hold == "linear")[1]
    assert_close(jaxred.simulate(MODEL, times, u, hold=hold), expected, 1e-12)
    traced = jax.jit(lambda *x: jaxred.simulate(*x, hold=hold))(MODEL, times, u)
    assert_close(traced, expected, 1e-12)


def test_simulation_has_derivatives_in_the_model_the_times_and_the_inputs():
    times, u = np.array([0, 0.3, 1, 4]), np.random.default_rng(0).random((4, 2))
    check_grads(jax.jit(jaxred.simulate), (MODEL, times, u), order=1, eps=1e-6)
    batch = jax.vmap(lambda k: jaxred.simulate(MODEL._replace(B=k * MODEL.B), times, u))
    assert_close(batch(jnp.arange(3.0))[2], 2 * jaxred.simulate(MODEL, times, u), 1e-12)


def gramian_error(full, model):
    def norm(A, B, C):
        return np.trace(C @ la.solve_continuous_lyapunov(A, -B @ B.T) @ C.T) ** 0.5

    A, B = la.block_diag(full.A, model.A), np.vstack([full.B, model.B])
    return norm(A, B, np.hstack([full.C, -model.C])) / norm(*full)


def test_sensitivities_are_those_of_the_error_itself(system):
    result, rng = jaxred.reduce(system, iterations=10), np.random.default_rng(0)
    found, full = jaxred.sensitivity(system, result), dense(system)
    assert found.A.nnz == system.A.nnz
    for name, slope in zip("ABC", (found.A.toarray(), found.B, found.C), strict=True):
        along = getattr(full, name) * rng.standard_normal(slope.shape)
        ahead, behind = (
            gramian_error(full._replace(**{name: getattr(full, name) + h * along}), result.model)
            for h in (1e-5, -1e-5)
        )
        assert np.vdot(slope, along) == pytest.approx((ahead - behind) / 2e-5, rel=1e-4)
