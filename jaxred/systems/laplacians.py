"""Matrices with zero row sums (consensus) or zero column sums (flow)."""

import copy

import numpy as np
import scipy.sparse as sp

from jaxred.errors import InputError
from jaxred.linalg.graph import closed_parts, row_indices, strong_components
from jaxred.linalg.shifted import Resolvent, ShiftedSolver
from jaxred.systems.model import Model, dual, off_diagonal
from jaxred.systems.shifted_system import reach
from jaxred.systems.system import System


def as_laplacian(A: np.ndarray, kind: str) -> np.ndarray:
    edges = off_diagonal(A)
    return edges - np.diag(edges.sum(1 if kind == "consensus" else 0))


def closed_states(A: np.ndarray, kind: str) -> np.ndarray:
    """The states of the parts that listen to no other (consensus) or feed no other (flow)."""
    return closed_parts(A if kind == "consensus" else A.T)


def long_run_value(
    system: Model, kind: str, solver: ShiftedSolver | str | None = None
) -> np.ndarray:
    """The limit of C exp(At) B for a "consensus" or "flow" Laplacian, dense or sparse."""
    A, B, C = dual(system) if kind == "flow" else system
    A = sp.csr_array(A)
    pins = pinned_rates(A, closed_parts(A), solver)
    grounded = sp.csr_array(A - sp.diags_array(pins))
    solve = Resolvent(grounded, solver).at(0.0, 8, 1e-13)
    # Grounding one node of each closed part exposes that part's weighted mean of B.
    sums = solve(np.column_stack([np.ones(len(B)), B]))
    means = np.divide(sums[:, 1:], sums[:, :1], np.zeros(B.shape), where=pins[:, None] > 0)
    means = pins[:, None] * means * reach(grounded, B)
    value = C @ (solve(means) * reach(grounded, means))
    return value.T if kind == "flow" else value


def pinned_rates(
    A: sp.csr_array | np.ndarray, critical: np.ndarray, solver: ShiftedSolver | str | None = None
) -> np.ndarray:
    """A leak at one node of each critical part of a semi-stable A, and zero elsewhere.

    It is the node with the most influence: a leak at one that is seldom visited would leave the
    matrix all but singular.
    """
    pins, rates = np.zeros(len(critical)), abs(A.diagonal())
    if not critical.any():
        return pins
    rates = np.where(rates > 0, rates, rates.max() or 1.0)
    jumps = Resolvent(sp.csr_array(sp.diags_array(1 / rates) @ A), solver)
    influence = jumps.at(1e-6, tolerance=1e-4)(np.ones((len(rates), 1)), True)[:, 0]
    ranked = np.argsort(-influence, kind="stable")
    leaders = ranked[np.unique(strong_components(A)[ranked], return_index=True)[1]]
    pins[leaders] = rates[leaders]
    return pins * critical


def as_laplacian_system(
    system: System, kinds: tuple[str, ...] = ("consensus", "flow")
) -> tuple[System, str]:
    """The system with sums that are exactly zero, and the first of the kinds that it is."""
    A = system.A
    rows = row_indices(A)
    edges = np.where(rows == A.indices, 0, A.data)
    worst = []
    for kind in kinds:
        totals = np.bincount(rows if kind == "consensus" else A.indices, edges, system.nodes)
        sums = totals + A.diagonal()
        worst.append(abs(sums).max())
        # Wide enough for a Laplacian that was once stored in single precision.
        if (abs(sums) <= 1e-6 * totals).all():
            result = copy.copy(system)
            result.A = A.copy()
            result.A.data[rows == A.indices] = -totals[rows[rows == A.indices]]
            if (abs(sums) > 1e-12 * totals).any():
                result.notes += ("Adjusted the diagonal at rounding level to make sums zero.",)
            return result, kind
    raise InputError(
        "structure 'laplacian' needs zero row sums or zero column sums in A, but they reach "
        f"{' and '.join(f'{x:.3g}' for x in worst)}. Remove the leak, or leave out --structure"
    )
