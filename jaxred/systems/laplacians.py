"""Laplacians: Metzler matrices whose rows or whose columns sum to zero.

The `kind` "consensus" has zero row sums, so nodes that agree stay as they are. The kind "flow" has
zero column sums, so the total of the states is conserved. Each is the transpose of the other.
Neither is stable: the impulse response tends to a constant, which is called the *long-run value*.
"""

import copy

import numpy as np
import scipy.sparse as sp

from jaxred.errors import InputError
from jaxred.linalg.graph import closed_parts, first_of_each, row_indices, strong_components
from jaxred.linalg.shifted import Resolvent, SolverChoice
from jaxred.systems.model import Model, dual, off_diagonal
from jaxred.systems.shifted_system import reach
from jaxred.systems.system import System


def as_laplacian(A: np.ndarray, kind: str) -> np.ndarray:
    """The Laplacian of this kind that has the entries of a dense A off its diagonal."""
    edges = off_diagonal(A)
    return edges - np.diag(edges.sum(1 if kind == "consensus" else 0))


def closed_states(A: np.ndarray, kind: str) -> np.ndarray:
    """A mask of the parts that no arc enters (consensus), or that no arc leaves (flow)."""
    return closed_parts(A if kind == "consensus" else A.T)


def long_run_value(system: Model, kind: str, solver: SolverChoice = None) -> np.ndarray:
    """The p-by-m limit of C exp(At) B for a Laplacian A of this kind, which is dense or sparse.

    Take consensus. Each closed part settles at a weighted mean of its entries of B, and the other
    nodes follow those parts. Adding a leak at one *pinned* node of each closed part makes A
    regular, and then one solve gives the means, and a second spreads them over the network.
    """
    A, B, C = dual(system) if kind == "flow" else system
    A = sp.csr_array(A)
    pins = pinned_rates(A, closed_parts(A), solver)
    grounded = sp.csr_array(A - sp.diags_array(pins))
    solve = Resolvent(grounded, solver).at(0.0, 8, 1e-13)
    # At a pinned node, the solution for B over that for all ones is its part's weighted mean of B.
    sums = solve(np.column_stack([np.ones(len(B)), B]))
    means = np.divide(sums[:, 1:], sums[:, :1], np.zeros(B.shape), where=pins[:, None] > 0)
    means = pins[:, None] * means * reach(grounded, B)
    value = C @ (solve(means) * reach(grounded, means))
    return value.T if kind == "flow" else value


def pinned_rates(
    A: sp.csr_array | np.ndarray, critical: np.ndarray, solver: SolverChoice = None
) -> np.ndarray:
    """Leaks that make a semi-stable A regular: one in each critical part, and zero at other nodes.

    The leak is the node's own rate, |A[i, i]|. It goes to the node with the largest entry in the
    part's left null vector, since a leak at a node that is seldom visited would leave A nearly
    singular.

    Args:
        A: the matrix, dense or sparse.
        critical: a mask of the nodes in the critical parts.
        solver: as in `Resolvent`.
    """
    pins, rates = np.zeros(len(critical)), abs(A.diagonal())
    if not critical.any():
        return pins
    rates = np.where(rates > 0, rates, rates.max() or 1.0)
    jumps = Resolvent(sp.csr_array(sp.diags_array(1 / rates) @ A), solver)
    influence = jumps.at(1e-6, tolerance=1e-4)(np.ones((len(rates), 1)), True)[:, 0]
    ranked = np.argsort(-influence, kind="stable")
    leaders = ranked[first_of_each(strong_components(A)[ranked])]
    pins[leaders] = rates[leaders]
    return pins * critical


def as_laplacian_system(
    system: System, kinds: tuple[str, ...] = ("consensus", "flow")
) -> tuple[System, str]:
    """The system with its sums made exactly zero, and the first of `kinds` that it is.

    It is refused if the sums are further from zero than single precision can explain.
    """
    A = system.A
    rows = row_indices(A)
    edges = np.where(rows == A.indices, 0, A.data)
    worst = []
    for kind in kinds:
        totals = np.bincount(rows if kind == "consensus" else A.indices, edges, system.nodes)
        sums = totals + A.diagonal()
        worst.append(abs(sums).max())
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
