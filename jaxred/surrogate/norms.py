"""H2 norms of dense systems as sums of squares, with no frequency grid.

The textbook trace formula cancels, so it cannot resolve a relative error below about 1e-7.
Hammarling's method finds a square root of the Gramian instead, which keeps every digit.
"""

import numpy as np
import scipy.linalg as la

from jaxred.systems.model import Model

# Past this spread of its eigenvalues, a plain decomposition leaves the slow ones too few digits.
_STIFF = 1e6


def complex_schur(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """T and U with A = U T U^H and T upper triangular."""
    T, U = _plain_schur(A, symmetric := np.array_equal(A, A.T))
    poles = np.diag(T)
    fast = abs(poles).max()
    if not (_STIFF * abs(poles).min() < fast and poles.real.max() < 1e-12 * fast):
        return T, U
    # The resolvent at a rate in the middle spreads only by the square root, at either end.
    rate = np.sqrt(fast * max(abs(poles).min(), 1e-16 * fast))
    resolvent = _accurate_resolvent(A, rate)
    T, U = _plain_schur((resolvent + resolvent.T) / 2 if symmetric else resolvent, symmetric)
    return rate * np.eye(len(A)) - la.lapack.ztrtri(T)[0], U


def _plain_schur(A: np.ndarray, symmetric: bool) -> tuple[np.ndarray, np.ndarray]:
    if symmetric:
        values, vectors = np.linalg.eigh(A)
        return np.diag(values).astype(complex), vectors.astype(complex)
    return la.rsf2csf(*la.schur(A))


def _accurate_resolvent(A: np.ndarray, s: float) -> np.ndarray:
    """(sI - A)^-1, after a Newton step whose residual is free of cancellation."""
    identity = np.eye(len(A))
    R = np.linalg.inv(s * identity - A)
    # With 21 bits each, on one scale for each row and each column, the large product is exact.
    A_high, R_high = _leading_bits(A, 1), _leading_bits(R, 0)
    product = A_high @ R_high + (A_high @ (R - R_high) + (A - A_high) @ R)
    return np.asarray(R + R @ (identity - s * R + product))


def _leading_bits(matrix: np.ndarray, axis: int) -> np.ndarray:
    unit = np.ldexp(1.0, np.frexp(abs(matrix).max(axis, keepdims=True))[1] - 21)
    return np.asarray(np.round(matrix / unit) * unit)


def triangular(model: Model) -> Model:
    """An equivalent complex system with an upper triangular A."""
    _, (scale, _) = la.matrix_balance(model.A, permute=False, separate=True)
    T, U = complex_schur(model.A * (scale / scale[:, None]))
    return Model(T, U.conj().T @ (model.B / scale[:, None]), (model.C * scale) @ U)


def gramian_factor(T: np.ndarray, B: np.ndarray) -> np.ndarray:
    """L with T L L^H + L L^H T^H + B B^H = 0, for a stable upper triangular T."""
    n = len(T)
    poles = np.diag(T).copy()
    work = np.array(T, complex, order="F")
    B = np.array(B, complex, order="C")
    # The leading block of this size is diagonal, as all of T is for a symmetric system.
    uncoupled = np.argmax(np.append(np.triu(T, 1).any(axis=0), True))
    L = np.zeros((n, n), complex, order="F")
    diagonal = np.arange(n)
    negligible = 1e-100 * abs(B).max()
    for j in range(n - 1, -1, -1):
        size = np.linalg.norm(B[j])
        if size <= negligible:
            continue
        root = np.sqrt(-2 * poles[j].real)
        L[j, j] = size / root
        if j == 0:
            break
        direction = B[j] / size * root
        shifted = poles[:j] + poles[j].conj()
        rhs = -(B[:j] @ direction.conj() + work[:j, j] * L[j, j])
        if j <= uncoupled:
            L[:j, j] = rhs / shifted
        else:
            work[diagonal[:j], diagonal[:j]] = shifted
            # LAPACK reads the leading block in place, given the first j whole columns.
            L[:j, j] = la.lapack.ztrtrs(work[:, :j], rhs)[0]
        la.blas.zgeru(-1.0, direction, L[:j, j], a=B[:j].T, overwrite_a=True)
    return L


def h2_norm(system: Model) -> float:
    """The H2 norm of a triangular system; infinite if it is unstable."""
    if not np.diag(system.A).real.max() < 0:
        return np.inf
    return float(np.linalg.norm(system.C @ gramian_factor(system.A, system.B)))


def h2_distance(first: Model, second: Model) -> float:
    """The H2 norm of the difference of two triangular systems."""
    return h2_norm(
        Model(
            la.block_diag(first.A, second.A),
            np.vstack([first.B, second.B]),
            np.hstack([first.C, -second.C]),
        )
    )


def triangular_response(system: Model, frequencies: np.ndarray) -> np.ndarray:
    """G(iw) of a triangular system, with shape (frequencies, outputs, inputs)."""
    identity = np.eye(len(system.A))
    return np.stack(
        [
            system.C @ la.solve_triangular(1j * w * identity - system.A, system.B)
            for w in frequencies
        ]
    )
