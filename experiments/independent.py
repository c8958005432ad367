"""H2 errors and Sylvester solutions found without jaxred's own methods, to confirm its results."""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import gcrotmk, splu

import jaxred

Scorer = Callable[[jaxred.Model], float]
_PER_OCTAVE = 6


def _exponentials(A: np.ndarray, first: float, octaves: int) -> Iterator[np.ndarray]:
    """exp(At) on a geometric grid of times, by repeated squaring."""
    for start in first * 2 ** (np.arange(_PER_OCTAVE) / _PER_OCTAVE):
        power = np.eye(len(A))
        for time in start * 2.0 ** np.arange(octaves):
            # Squaring a matrix close to the identity would magnify its rounding.
            short = time == start or time * abs(A).max() < 1
            power = la.expm(A * time) if short else power @ power
            # Subnormal numbers would slow the products a hundredfold.
            power[abs(power) < 1e-100] = 0
            yield power


def _axes(name: str) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Each example is a product of one-dimensional systems (A, B, C), one per axis."""
    family, K = name.partition(":")[0], int(name.partition(":")[2])
    line = np.eye(K, k=1) + np.eye(K, k=-1) - 2 * np.eye(K)
    ends, ones = np.eye(K)[[0, -1]], np.ones((1, K))
    beta = 0.0241 * (K + 1) ** 2 / 100
    if family == "heat":
        return [(beta * line, beta * ends.T, ends), (beta * line, ends.T, ends)]
    if family == "cube":
        means = np.stack([np.ones(K), np.arange(K) >= K // 2])
        depth = (beta * line, beta * ends[:1].T, means / means.sum(1, keepdims=True))
        return [depth, *[(beta * line, ones.T, ones / K)] * 2]
    x, upwind = np.arange(1, K + 1) / (K + 1), (K + 1) * (np.eye(K, k=-1) - np.eye(K))
    axes = []
    for speed, source, sensor in ((1.0, 0.25, 0.75), (0.5, 0.35, 0.6)):
        b, c = (np.exp(-((x - center) ** 2) / 0.02) for center in (source, sensor))
        axes.append((0.02 * (K + 1) ** 2 * line + speed * upwind, b[:, None], c[None] / c.sum()))
    return axes


def by_separation(name: str) -> Scorer:
    """For a built-in example: its impulse response is the product of those along its axes."""
    axes = _axes(name)
    fast = max(abs(A).max() for A, _, _ in axes)
    first = 1e-5 / fast
    octaves = int(np.log2(2e4 / first))
    times = (
        first * 2 ** np.add.outer(np.arange(_PER_OCTAVE) / _PER_OCTAVE, np.arange(octaves))
    ).ravel()

    def impulse(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> np.ndarray:
        return np.array([C @ power @ B for power in _exponentials(A, first, octaves)])

    full = np.ones((len(times), 1, 1))
    for axis in axes:
        full = full * impulse(*axis)

    def score(model: jaxred.Model) -> float:
        reduced = np.array([model.C @ la.expm(model.A * t) @ model.B for t in times])
        return _ratio(times, full, reduced)

    return score


def by_frequency(system: jaxred.System, *, iterative: bool = False, step: float = 0.1) -> Scorer:
    """For any system: one sparse solve per frequency, and the trapezoid rule in log w."""
    E = sp.eye_array(system.nodes) if system.E is None else system.E

    def solve(s: complex, rhs: np.ndarray) -> np.ndarray:
        M = (s * E - system.A).tocsc()
        if not iterative:
            return splu(M, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve(rhs + 0 * s)
        jacobi = sp.diags_array(1 / M.diagonal())
        found = [gcrotmk(M, b + 0 * s, rtol=1e-11, M=jacobi, m=10, k=5) for b in rhs.T]
        if any(status for _, status in found):
            raise RuntimeError("the reference solve did not converge")
        return np.stack([x for x, _ in found], axis=1)

    slow = 1 / solve(0.0, E @ np.ones((system.nodes, 1))).max()
    fast = abs(system.A.diagonal() / E.diagonal()).max()
    w = np.exp(np.arange(np.log(slow) - 7, np.log(fast) + 9, step))
    full = np.array([system.C @ solve(1j * x, system.B) for x in w])

    def score(model: jaxred.Model) -> float:
        pencil = 1j * w[:, None, None] * np.eye(len(model.A)) - model.A
        return _ratio(w, full, model.C @ np.linalg.solve(pencil, model.B[None]))

    return score


def dense_error(system: jaxred.System, model: jaxred.Model) -> float:
    """For a small system, in either kind of time: from the Gramian of the error system."""
    # A method may leave its states in very unequal units, which the solves below cannot take.
    block = np.block([[model.A, abs(model.B).sum(1)[:, None]], [abs(model.C).sum(0), 0]])
    units = la.matrix_balance(block - np.diag(np.diag(block)), permute=False, separate=True)[1][0]
    units = units[:-1] / units[-1]
    model = jaxred.Model(
        model.A * units / units[:, None], model.B / units[:, None], model.C * units
    )
    A, B = la.block_diag(system.A.toarray(), model.A), np.vstack([system.B, model.B])
    P = (
        la.solve_discrete_lyapunov(A, B @ B.T)
        if system.dt
        else la.solve_continuous_lyapunov(A, -B @ B.T)
    )
    error, full = np.hstack([system.C, -model.C]), np.hstack([system.C, 0 * model.C])
    return float(np.sqrt(np.trace(error @ P @ error.T) / np.trace(full @ P @ full.T)))


def _ratio(grid: np.ndarray, full: np.ndarray, reduced: np.ndarray) -> float:
    error, norm = (grid @ (abs(x) ** 2).sum((1, 2)) for x in (full - reduced, full))
    return float(np.sqrt(error / norm))


def scorer(name: str, system: jaxred.System) -> Scorer:
    example = name.partition(":")[0] in ("heat", "cube", "advection")
    return by_separation(name) if example else by_frequency(system)


def exact_sylvester(A: np.ndarray, B: np.ndarray, Q: np.ndarray) -> np.ndarray:
    """A X + X B = Q, by elimination. Its matrix is minus an M-matrix, so no pivot is zero."""
    n, m = Q.shape
    M = np.kron(A, np.eye(m, dtype=int)) + np.kron(np.eye(n, dtype=int), B.T)
    M = np.column_stack([M, Q.ravel()])
    for k in range(n * m):
        row = M[k] / M[k, k]
        M = M - np.outer(M[:, k], row)
        M[k] = row
    return M[:, -1].reshape(n, m)
