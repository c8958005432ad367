import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import jaxred
from jaxred.linalg import direct, shifted
from jaxred.linalg.shifted import Resolvent
from jaxred.surrogate import compression, krylov
from jaxred.surrogate.compression import Compression
from jaxred.surrogate.norms import h2_distance, h2_norm, triangular, triangular_response
from jaxred.surrogate.quadrature import quadrature
from tests.support import dense, frequency_error, random_system


def compress(system, solver=None, tolerance=1e-7):
    resolvent = Resolvent(system.A, solver)
    return Compression(resolvent, system.B, system.C, system.capacities).refine(tolerance)


def near_and_far(n=300):
    """A line of reservoirs, measured beside the input and at the far end."""
    A = sp.diags_array([1.0, -1.0], offsets=[-1, 0], shape=(n, n))
    return jaxred.System(A, np.eye(n, 1), np.eye(n)[[0, -1]])


def with_capacities():
    plate = jaxred.example("heat:17")
    return jaxred.System(plate.A, plate.B, plate.C, E=np.random.default_rng(0).uniform(1, 9, 289))


@pytest.mark.parametrize(
    ("system", "solver"),
    [
        (jaxred.example("heat:17"), None),
        (jaxred.example("cube:7"), "multigrid"),
        (jaxred.example("advection:17"), None),
        (random_system(0, 300, "stiff"), None),
        (random_system(1, 300, "reducible"), "lu"),
        (near_and_far(), None),
        (with_capacities(), None),
    ],
)
def test_the_surrogate_is_stable_and_as_accurate_as_it_says(system, solver):
    surrogate = compress(system, solver)
    assert np.linalg.eigvals(surrogate.model.A).real.max() < 0
    assert surrogate.error < 1.2e-7
    assert frequency_error(system, surrogate.model, step=0.2) < 2 * surrogate.error + 1e-8


def test_a_tolerance_out_of_reach_is_reported(monkeypatch):
    monkeypatch.setattr(krylov, "LARGEST_ORDER", 80)
    with pytest.warns(RuntimeWarning, match="could not reach the tolerance 1.0e-07"):
        f = jaxred.objective(random_system(0, 300, "stiff"))
    assert f.error > 1e-7


def test_a_custom_solver_is_used_and_checked():
    system, shifts = jaxred.example("advection:17"), []

    def solver(A, shift):
        shifts.append(shift)
        factors = la.lu_factor(shift * np.eye(A.shape[0]) - A.toarray())
        return lambda rhs, transpose: la.lu_solve(factors, rhs, trans=int(transpose))

    surrogate = compress(system, solver)
    assert shifts
    assert "custom" in surrogate.route
    assert frequency_error(system, surrogate.model, step=0.3) < 1e-7
    with pytest.raises(jaxred.InputError, match="custom solver must return"):
        compress(system, lambda A, shift: lambda rhs, transpose: rhs[1:])


def test_the_norm_resolves_tiny_differences():
    full = dense(random_system(2))
    P = la.solve_continuous_lyapunov(full.A, -full.B @ full.B.T)
    norm = np.trace(full.C @ P @ full.C.T) ** 0.5
    assert h2_norm(triangular(full)) == pytest.approx(norm, rel=1e-12)
    nudged = triangular(full._replace(C=full.C * (1 + 1e-11)))
    assert h2_distance(triangular(full), nudged) == pytest.approx(1e-11 * norm, rel=1e-3, abs=0)


def test_the_grid_is_exact_for_its_poles_even_near_the_axis():
    cycle = jaxred.Model(
        np.roll(np.eye(40), 1, 0) - 1.001 * np.eye(40), np.eye(40, 1), np.eye(1, 40)
    )
    frequencies, weights = quadrature(np.linalg.eigvals(cycle.A))
    total = weights @ abs(triangular_response(triangular(cycle), frequencies)[:, 0, 0]) ** 2
    P = la.solve_continuous_lyapunov(cycle.A, -cycle.B @ cycle.B.T)
    assert total == pytest.approx(P[0, 0], rel=1e-9)


@pytest.mark.parametrize(("n", "leak"), [(120, 1.0), (400, 0.05)], ids=["dense", "krylov"])
def test_a_response_far_below_rounding_keeps_its_digits(n, leak):
    # The corner entry of a tridiagonal inverse is one over the determinant.
    A = sp.diags_array([1.0, -2 - leak, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    rates = 2 + leak - 2 * np.cos(np.pi * np.arange(1, n + 1) / (n + 1))
    w = np.linspace(0, 0.5, 400)
    exact = 1 / np.prod(1j * w[:, None] + rates, axis=1)
    assert abs(exact).max() < 1e-30
    system = jaxred.System(A, np.eye(n, 1), np.eye(n)[-1])
    found = triangular_response(compress(system).form, w)[:, 0, 0]
    assert abs(found - exact).max() < 1e-7 * abs(exact).max()

    result = jaxred.reduce(system, np.arange(n) * 4 // n, iterations=200)
    A, B, C = result.model
    w = np.geomspace(1e-7, 1e3, 600)
    exact = np.exp(-np.log(1j * w[:, None] + rates).sum(1))
    reduced = np.array([(C @ np.linalg.solve(1j * x * np.eye(4) - A, B)).item() for x in w])
    error = np.sqrt(w @ abs(reduced - exact) ** 2 / (w @ abs(exact) ** 2))
    assert result.relative_h2_error == pytest.approx(error, rel=0.01)
    assert error < 0.95


def test_a_surrogate_of_pure_rounding_is_refused(monkeypatch):
    monkeypatch.setattr(compression, "port_scaling", lambda *_: None)
    monkeypatch.setattr("jaxred.surrogate.norms._UNEVEN", np.inf)
    A = sp.diags_array([1.0, -3.0, 1.0], offsets=[-1, 0, 1], shape=(120, 120))
    with pytest.raises(jaxred.InputError, match="too coarse to fit"):
        compress(jaxred.System(A, np.eye(120, 1), np.eye(120)[-1]))


def test_a_dear_factorisation_is_used_again_and_the_estimate_still_holds(monkeypatch):
    system, made = jaxred.example("advection:30"), []
    factorize = direct.factorize
    monkeypatch.setattr(direct, "factorize", lambda M: made.append(M) or factorize(M))
    counts = []
    for fill in (np.inf, 0):
        monkeypatch.setattr(shifted, "_COSTLY_FILL", fill)
        made.clear()
        surrogate = Compression(Resolvent(system.A, "lu"), system.B, system.C, None).refine(1e-7)
        assert frequency_error(system, surrogate.model, step=0.5) < 1e-7
        counts.append(len(made))
    assert counts[1] < counts[0] / 2


def test_a_large_basis_is_orthogonalised_in_halves_to_the_same_result(monkeypatch):
    system = jaxred.example("advection:21")
    whole = float(jaxred.objective(system).norm)
    monkeypatch.setattr(krylov, "_LARGE_BASIS", 1)
    assert jaxred.objective(system).norm == pytest.approx(whole, rel=1e-9)
