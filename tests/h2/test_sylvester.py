import jax
import numpy as np
import pytest
from jax.test_util import check_grads

import jaxred
from jaxred.h2.schur import qr_algorithm
from tests.support import assert_close, assert_lowers_for_cuda, kronecker_sylvester

rng = np.random.default_rng(0)
ROTATION = np.linalg.qr(rng.standard_normal((6, 6)))[0]
MATRICES = {
    "random": rng.standard_normal((6, 6)) - 4 * np.eye(6),
    "unstable": rng.standard_normal((6, 6)) + 9 * np.eye(6),
    "stiff": np.diag(-np.logspace(-4, 4, 6)) + np.eye(6, k=1),
    "defective": ROTATION @ (np.eye(6, k=1) - np.eye(6)) @ ROTATION.T,
    "jordan": np.eye(6, k=-1) - np.eye(6),
    "repeated": -2 * np.eye(6),
    "cycle": np.roll(np.eye(6), 1, 0) - 1.5 * np.eye(6),
    "tiny": 1e-30 * (rng.standard_normal((6, 6)) - 4 * np.eye(6)),
}
A, B, Q = MATRICES["random"], MATRICES["cycle"][:4, :4] + np.eye(4, k=3), rng.random((6, 4))


@pytest.mark.parametrize("name", MATRICES)
def test_both_solvers_match_a_kronecker_solve(name):
    M, square = MATRICES[name], Q @ Q.T + np.eye(6, k=1)
    assert_close(jaxred.solve_sylvester(M, B, Q), kronecker_sylvester(M, B, Q), 1e-11)
    assert_close(jaxred.solve_lyapunov(M, square), kronecker_sylvester(M, M.T, square), 1e-10)


@pytest.mark.parametrize("M", [*MATRICES.values(), np.zeros((6, 6)), np.eye(1), np.eye(2)[::-1]])
def test_the_schur_form_used_off_the_cpu_is_one(M):
    T, U = jax.jit(qr_algorithm)(M + 0j)
    assert not np.tril(T, -1).any()
    assert_close(U.conj().T @ U, np.eye(len(M)), 1e-13)
    assert_close(U @ T @ U.conj().T, M, 1e-13)


@pytest.mark.parametrize("name", ["defective", "repeated"])
def test_derivatives_to_second_order_in_both_modes(name):
    check_grads(jax.jit(jaxred.solve_sylvester), (MATRICES[name], B, Q), order=2)


def test_vmap():
    batch = np.stack([A, MATRICES["jordan"]])
    found = jax.vmap(jaxred.solve_sylvester, (0, None, None))(batch, B, Q)
    assert_close(found, np.stack([kronecker_sylvester(M, B, Q) for M in batch]), 1e-12)


def test_they_lower_for_cuda():
    assert_lowers_for_cuda(jax.grad(lambda A: jaxred.solve_sylvester(A, B, Q).sum()), A)
    assert_lowers_for_cuda(jaxred.solve_lyapunov, A, A)


def test_misuse_is_named():
    with pytest.raises(jaxred.InputError, match="Q must have shape"):
        jaxred.solve_sylvester(A, B, Q.T)
    with pytest.raises(jaxred.InputError, match="complex"):
        jaxred.solve_lyapunov(1j * A, A)
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="jax_enable_x64"):
        jaxred.solve_lyapunov(A, A)
