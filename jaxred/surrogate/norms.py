"""H2 norms of dense systems as sums of squares, with no frequency grid.

The H2 norm is the root of trace(C P C'), where A P + P A' + B B' = 0. For the difference of two
systems that trace cancels, and cannot resolve a relative error below about 1e-7. Hammarling's
method finds a factor L of P = L L^H directly, and the norm of C L keeps those digits.

The method needs a *triangular* system, whose A is complex and upper triangular. `triangular` makes
one of any model in continuous time.
"""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from jaxred.linalg.graph import between_ports
from jaxred.systems.model import Model, is_stable, off_diagonal

# Past this spread of its eigenvalues, a plain decomposition leaves the slow ones too few digits.
_STIFF = 1e6
# States whose units cost more than this factor of accuracy are rescaled first.
_UNEVEN = 1e4


def complex_schur(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Schur form: a unitary U and an upper triangular T with A = U T U^H.

    A plain decomposition finds each eigenvalue to the rounding of the largest. So a stiff A is
    decomposed through its resolvent, which has the same Schur vectors.
    """
    T, U = _plain_schur(A, symmetric := np.array_equal(A, A.T))
    poles = np.diag(T)
    fast = abs(poles).max()
    if not (_STIFF * abs(poles).min() < fast and poles.real.max() < 1e-12 * fast):
        return T, U
    # At the geometric mean of the rates, each end loses only the square root of their spread.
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
    """R = (sI - A)^-1, improved by a Newton step whose residual I - (sI - A) R does not cancel."""
    identity = np.eye(len(A))
    R = np.linalg.inv(s * identity - A)
    # A R is split into the product of the leading bits, which is exact, and a small remainder.
    A_high, R_high = _leading_bits(A, 1), _leading_bits(R, 0)
    product = A_high @ R_high + (A_high @ (R - R_high) + (A - A_high) @ R)
    return np.asarray(R + R @ (identity - s * R + product))


def _leading_bits(matrix: np.ndarray, axis: int) -> np.ndarray:
    """The entries rounded to 21 bits of the largest along an axis, so that products sum exactly."""
    unit = np.ldexp(1.0, np.frexp(abs(matrix).max(axis, keepdims=True))[1] - 21)
    return np.asarray(np.round(matrix / unit) * unit)


def _in_even_units(model: Model) -> Model:
    """A positive model with the same response and poles, in states that are as seen as reached.

    With x = -A^-1 B 1 and y = -A'^-1 C' 1, the gain is about x'y, and a decomposition finds it only
    to the rounding of |x| |y|. Dividing each state by sqrt(x / y) makes those two equal. LAPACK's
    balancing cannot do that, since it does not see the ports.
    """
    A, B, C = model
    if min(off_diagonal(A).min(), B.min(), C.min()) < 0 or not is_stable(A):
        return model
    reached, seen = np.linalg.solve(-A, B.sum(1)), np.linalg.solve(-A.T, C.sum(0))
    if np.linalg.norm(reached) * np.linalg.norm(seen) <= _UNEVEN * (reached @ seen):
        return model
    live = between_ports(sp.csr_array(A), B, C)
    if not (reached[live] * seen[live] > 0).all():
        return model
    scale = np.ones(len(A))
    scale[live] = np.sqrt(reached[live] / seen[live])
    # The other states add nothing to the response, so they are cut off.
    A = A * (live == live[:, None]) * (scale / scale[:, None])
    return Model(A, B * (live / scale)[:, None], C * (live * scale))


def triangular(model: Model) -> Model:
    """A complex system with the same transfer function and an upper triangular A."""
    model = _in_even_units(model)
    _, (scale, _) = la.matrix_balance(model.A, permute=False, separate=True)
    T, U = complex_schur(model.A * (scale / scale[:, None]))
    return Model(T, U.conj().T @ (model.B / scale[:, None]), (model.C * scale) @ U)


def gramian_factor(T: np.ndarray, B: np.ndarray) -> np.ndarray:
    """The upper triangular L with T L L^H + L L^H T^H + B B^H = 0, by Hammarling's method.

    T is n-by-n, stable and upper triangular, and B is n-by-m. The columns of L are found from the
    last to the first. Each takes one triangular solve, and leaves the same equation on one state
    fewer, with B changed by a matrix of rank one.
    """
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
