"""No model gets below the floor, and the floor is close to the best."""

import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import comb

import jaxred
from jaxred.surrogate import floor
from jaxred.surrogate.compression import Surrogate
from jaxred.systems.model import dual
from tests.support import dense, discretised, frequency_error, random_system, shared


def truncated(model, order, dt=None):
    """By balanced truncation."""

    def gramian(A, B):
        return (
            la.solve_discrete_lyapunov(A, B @ B.T)
            if dt
            else la.solve_continuous_lyapunov(A, -B @ B.T)
        )

    A, B, C = model
    left, right = (
        la.sqrtm(gramian(*x) + 1e-15 * np.eye(len(A))).real for x in ((A.T, C.T), (A, B))
    )
    U, s, Vt = la.svd(left @ right)
    W, V = left @ U[:, :order] / s[:order] ** 0.5, right @ Vt[:order].T / s[:order] ** 0.5
    return jaxred.Model(W.T @ A @ V, W.T @ B, C @ V)


@settings(max_examples=12)
@given(st.integers(0, 999), st.integers(1, 5), st.sampled_from(["directed", "reducible", "stiff"]))
def test_no_fit_or_truncation_gets_below_it(seed, order, kind):
    system = random_system(seed, kind=kind)
    result = jaxred.reduce(system, order=order, iterations=20)
    best = min(result.relative_h2_error, frequency_error(system, truncated(dense(system), order)))
    assert best / 300 < jaxred.error_floor(system, order) <= best
    assert result.error_floor == pytest.approx(
        jaxred.error_floor(system, order), rel=0.01, abs=1e-7
    )


@pytest.mark.parametrize("order", [2, 4])
def test_irka_comes_near_it(order):
    h2 = pytest.importorskip("pymor.reductors.h2")
    system = jaxred.example("heat:6")
    A, B, C, _, E = (
        h2.IRKAReductor(jaxred.to_pymor(system)).reduce(order).to_abcde_matrices("dense")
    )
    error = frequency_error(system, jaxred.Model(la.solve(E, A), la.solve(E, B), C))
    assert error / 8 < jaxred.error_floor(system, order) < error


def test_the_discrete_weight_gives_the_norm_and_a_floor(system):
    system = discretised(system)
    A, B, C = model = dense(system)
    pulses = np.array([C @ np.linalg.matrix_power(A, k) @ B for k in range(800)])
    k = np.arange(400)
    roots = np.sqrt(comb(2 * k, k) / 4.0**k)
    hankel = (pulses[k[:, None] + k] * np.outer(roots, roots)[..., None, None]).swapaxes(1, 2)
    values = la.svdvals(hankel.reshape(800, 800))
    found = floor.tails(floor._discrete_factor(model), floor._discrete_factor(dual(model)))
    assert found[0] == pytest.approx(la.norm(pulses), rel=1e-9)
    assert found[3] == pytest.approx(la.norm(values[3:]), rel=1e-6)
    a, b, c = truncated(model, 3, dt=1)
    error = la.norm(pulses - [c @ np.linalg.matrix_power(a, k) @ b for k in range(800)])
    assert 0.99 * found[3] < jaxred.error_floor(system, 3) * la.norm(pulses) < error


def test_a_mass_matrix_counts_as_if_folded_in():
    K = np.eye(9, k=1) + np.eye(9, k=-1) - 2 * np.eye(9)
    E, b = K + 6 * np.eye(9), np.eye(9)[0]
    found = jaxred.error_floor(jaxred.System(K, b, b, E=E), 2)
    plain = jaxred.Model(la.solve(E, K), la.solve(E, b)[:, None], b[None])
    times = np.exp(np.arange(-40, 9, 0.25))
    rates, V = la.eig(plain.A)
    g = (
        np.exp((times[:, None] + times)[..., None] * rates) @ (V[0] * la.solve(V, plain.B)[:, 0])
    ).real
    values = la.svdvals(g * np.outer(times, times) ** 0.25)
    assert 0.99 < found / (la.norm(values[2:]) / la.norm(values)) < 1


@pytest.mark.parametrize(
    ("case", "order", "value"), [("airports", 8, 2.7187e-3), ("river", 16, 1.43e-5)]
)
def test_the_reference_values(case, order, value):
    system = jaxred.read_system(shared(f"cases/{case}.mat"))
    assert 0.96 < jaxred.error_floor(system, order) / value < 1.005


def test_the_search_uses_it(system):
    result = jaxred.reduce(system, target_error=0.5 * jaxred.error_floor(system, 2), iterations=9)
    assert "No model of an order below 3" in result.notes[-1]


def test_it_allows_for_the_error_of_the_surrogate():
    """The system has one state, so its floor at order 1 is zero. This surrogate has another."""
    model = jaxred.Model(np.diag([-1.0, -30.0]), np.ones((2, 1)), np.array([[1.0, 0.3]]))
    distance = 0.3 * (1 / 30) ** 0.5
    assert floor.floor_at(Surrogate(model, 0.0, ""), 1) > 0.01
    assert floor.floor_at(Surrogate(model, distance, ""), 1) == 0
