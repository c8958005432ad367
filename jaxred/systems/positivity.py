"""The check that a full system is positive, which comes before any reduction.

A system is positive if B and C have no negative entry and A is Metzler, which means that it has
none off its diagonal. A symmetric system with a mass matrix is let through with other signs, since
finite elements give those to plain diffusion; see `finite_elements.py`.
"""

import copy

import numpy as np
import scipy.sparse as sp

from jaxred.errors import InputError
from jaxred.linalg.graph import is_symmetric, row_indices
from jaxred.systems.finite_elements import check_pencil, is_symmetric_with_mass, without_held_nodes
from jaxred.systems.parametric import ParametricSystem
from jaxred.systems.system import System

# Relative to its row, what assembling a matrix in floating point can leave of a zero.
_ROUNDING = 1e-13


def require_system(system: object) -> System:
    if not isinstance(system, System):
        is_family = isinstance(system, ParametricSystem)
        hint = "; take one point of it, with --at or its method at" if is_family else ""
        raise InputError(f"expected a jaxred.System, not {type(system).__name__}{hint}")
    return system


def require_positive(system: System) -> System:
    """A copy of the system that is fit to be reduced, or an `InputError` that names the bad entry.

    Nodes that a boundary condition holds are cut off, and negative entries at rounding level are
    set to zero. The copy's notes say so.
    """
    system = without_held_nodes(require_system(system))
    if system.E is not None:
        check_pencil(system)
    try:
        result = _cleaned(system)
    except InputError:
        if system.dt or not is_symmetric_with_mass(system):
            raise
        result = copy.copy(system)
    if not result.is_positive:
        result.notes += (_about_signs(result),)
    return result


def _about_signs(system: System) -> str:
    """The note for a symmetric system that is accepted though it is not positive."""
    A = system.A
    counts = {
        "negative off-diagonal entries in A": ((A.data < 0) & (row_indices(A) != A.indices)).sum(),
        "entries off the diagonal of E": 0
        if system.E is None
        else system.E.nnz - np.count_nonzero(system.E.diagonal()),
        "negative entries in B and C": (system.B < 0).sum() + (system.C < 0).sum(),
    }
    found = " and ".join(f"{count:,} {what}" for what, count in counts.items() if count)
    return (
        f"The system has {found}, so it is not positive. It is symmetric, so it is taken as finite "
        "elements or a circuit: the model's A is Metzler, and the error is against the true system."
    )


def _cleaned(system: System) -> System:
    """The system with its negative entries at rounding level removed. Larger ones are refused."""
    result = copy.copy(system)
    result.A = _cleaned_A(system)
    result.B = _cleaned_ports("B", system.B, node_axis=0)
    result.C = _cleaned_ports("C", system.C, node_axis=1)
    pairs = (system.A.data, result.A.data), (system.B, result.B), (system.C, result.C)
    if cleaned := sum(int((before < 0).sum() - (after < 0).sum()) for before, after in pairs):
        result.notes += (f"Set {cleaned:,} negative entries at rounding level to zero.",)
    return result


def _cleaned_A(system: System) -> sp.csr_array:
    """The diagonal may be negative in continuous time, and no entry may be in discrete time."""
    A, rows = system.A, row_indices(system.A)
    negative = np.flatnonzero((A.data < 0) & ((rows != A.indices) | bool(system.dt)))
    if not len(negative):
        return A
    scale = abs(A).max(axis=1).toarray().ravel()
    if len(wrong := negative[A.data[negative] < -_ROUNDING * scale[rows[negative]]]):
        raise InputError(_not_metzler(system, rows, wrong))
    A = A.copy()
    A.data[negative] = 0
    A.eliminate_zeros()
    return A


def _cleaned_ports(name: str, matrix: np.ndarray, node_axis: int) -> np.ndarray:
    if matrix.min() >= 0:
        return matrix
    wrong = matrix < -_ROUNDING * abs(matrix).max(axis=node_axis, keepdims=True)
    if wrong.any():
        i, j = np.unravel_index(np.where(wrong, matrix, 0).argmin(), matrix.shape)
        raise InputError(
            f"{name} must be nonnegative, but has {wrong.sum():,} negative entries; the worst "
            f"is {name}[{i}, {j}] = {matrix[i, j]:.6g} (counting from 0). "
            "A port whose entries are all negative can have its sign flipped"
        )
    return np.asarray(np.maximum(matrix, 0))


def _not_metzler(system: System, rows: np.ndarray, negative: np.ndarray) -> str:
    """The refusal of A, with the remedy that is most likely.

    `rows` has the row of each entry of `A.data`, and `negative` the positions of the wrong ones.
    """
    A = system.A
    values = A.data[negative]
    if system.capacities is not None:
        values = values * system.capacities[rows[negative]]
    worst = negative[values.argmin()]
    remedy = "jaxred reduces positive systems only; for others, try balanced truncation"
    if system.dt:
        return (
            f"in discrete time (dt = {system.dt:g}) A must be nonnegative, but has "
            f"{len(negative):,} negative entries; the worst is A[{rows[worst]}, {A.indices[worst]}]"
            f" = {values.min():.6g} (from 0). If the system is in continuous time, give --dt 0"
        )
    if is_symmetric(A):
        remedy = "If these are finite elements, give their mass matrix E too"
    if (A.data[rows != A.indices] <= 0).all():
        remedy = "-A would be Metzler: if this is a Laplacian or admittance matrix, use --negate"
    return (
        f"A is not Metzler: it has {len(negative):,} negative off-diagonal entries; the worst is "
        f"A[{rows[worst]}, {A.indices[worst]}] = {values.min():.6g} (counting from 0). {remedy}"
    )
