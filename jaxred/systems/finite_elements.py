"""Systems E x' = A x + B u with a mass matrix E, as finite elements and circuits give them.

Such a system may have entries of the wrong sign though it describes diffusion. It is recognised by
symmetry instead: A and E are symmetric, -A is positive definite and E is semidefinite. This module
checks that, and cuts off the nodes that a boundary condition holds at zero.
"""

import copy

import numpy as np
import scipy.sparse as sp

from jaxred.errors import InputError, listing
from jaxred.linalg.graph import is_symmetric, row_indices
from jaxred.linalg.pencil import is_definite, null_basis
from jaxred.linalg.stability import Stability
from jaxred.systems.feedthrough import instant_directions
from jaxred.systems.names import node_names
from jaxred.systems.system import System

# The relative difference up to which a matrix counts as symmetric.
# Assembly adds up an entry and its mirror image in different orders, and files round them.
SYMMETRY = 1e-9
# A held node keeps this share of the mean mass and leak, too little to move a cluster's average.
_FAINT = 1e-6
# A diagonal entry that is this many times the rest of its row is a penalty. Its node then stays
# within the reciprocal share of its neighbours' values, which is below any error that is reported.
_PENALTY = 1e10


def unfolded(system: System) -> sp.csr_array:
    """A as it was given, before a diagonal E was folded in."""
    if system.capacities is None:
        return system.A
    return sp.csr_array(system.A * system.capacities[:, None])


def is_symmetric_with_mass(system: System) -> bool:
    return system.has_mass and is_symmetric(unfolded(system), SYMMETRY)


def check_pencil(system: System) -> None:
    """Refuse an E that is no mass matrix, or with which an input reaches an output at once.

    The directions that have no capacity, which `null_basis` finds, are given a little for the test
    of definiteness, so that only some other defect of E can fail it.
    """
    E = system.E
    assert E is not None
    if E.nnz > np.count_nonzero(E.diagonal()):
        if not (is_symmetric(E, SYMMETRY) and is_symmetric(system.A, SYMMETRY)):
            raise InputError(
                "E is not diagonal, so A and E must both be symmetric, as finite elements make "
                "them for diffusion. Otherwise use a lumped, diagonal mass matrix"
            )
        held = np.where(E.diagonal() > 0, 1e-9 * E.diagonal(), 1) * (null_basis(E).sum(1) > 0)
        if not is_definite(sp.csr_array(E + sp.diags_array(held))):
            raise InputError("E is not positive definite, so it is no mass matrix")
    if null_basis(E).shape[1] == system.nodes:
        raise InputError("no node has any capacity, so the system has no dynamics to reduce")
    if (N := instant_directions(system)).shape[1]:
        driven = N.sum(1) * (abs(system.B).sum(1) + 1e-300)
        raise InputError(
            f"node {node_names(system)[driven.argmax()][:40]!r} has no capacity to ground, and "
            "passes an input straight to an output. That feedthrough has no H2 norm; give the node "
            "a small capacity"
        )


def symmetric_stability(A: sp.csr_array) -> Stability:
    """Whether a symmetric A of any signs is stable or semi-stable. Any other is refused.

    It is stable if -A is positive definite. It is semi-stable if its rows sum to zero, as for an
    insulated body, and a small shift makes -A definite. The test for Metzler matrices needs their
    signs, and so does not apply.
    """
    scale = abs(A).sum(1)
    insulated = bool((abs(A.sum(1)) <= SYMMETRY * scale).all())
    if not is_definite(sp.csr_array(sp.diags_array(1e-8 * scale * insulated) - A)):
        remedy = "use --negate" if (A.diagonal() > 0).all() else "check its boundary conditions"
        raise InputError(
            f"A is symmetric, but not Metzler and not negative definite, so it is no diffusion. "
            f"If it is a stiffness matrix, {remedy}"
        )
    return Stability("semi-stable" if insulated else "stable", np.full(len(scale), insulated))


def without_held_nodes(system: System) -> System:
    """The system with the nodes cut off that a boundary condition holds at zero.

    Programs hold a node by replacing its row, which spoils the symmetry, or by a huge penalty on
    its diagonal, which swamps the other rates in floating point. Such a node keeps its number, so
    that clusters and ports still fit, with next to no mass, no edge and no port.
    """
    if system.dt:
        return system
    K = unfolded(system)
    held = _with_replaced_rows(system, K) | _with_penalties(system, K)
    if not 0 < held.sum() < len(held):
        return system
    E = sp.diags_array(system.masses, format="csr") if system.E is None else system.E

    def cut(M: sp.csr_array) -> sp.csr_array:
        free = sp.diags_array(1.0 * ~held)
        faint = _FAINT * M.diagonal()[~held].mean()
        return sp.csr_array(free @ M @ free + sp.diags_array(faint * held))

    K, E = cut(K), cut(E)
    if not (is_symmetric(K, SYMMETRY) and is_symmetric(E, SYMMETRY)):
        return system
    free = System(K, system.loads * ~held[:, None], system.C * ~held, E=E)
    result = copy.copy(system)
    result.A, result.B, result.C = free.A, free.B, free.C
    result.E, result.capacities = free.E, free.capacities
    names = np.array(node_names(system), object)[held]
    result.notes += (f"Removed the nodes {listing([*names])}, whose rows hold them at zero.",)
    return result


def _with_replaced_rows(system: System, K: sp.csr_array) -> np.ndarray:
    """A mask of the nodes whose rows have only a diagonal entry, in a K that is not symmetric."""
    lone = (np.diff(K.indptr) == 1) & (K.diagonal() != 0) & ~system.B.any(1)
    return np.asarray(lone & bool(system.has_mass and lone.any() and not is_symmetric(K, SYMMETRY)))


def _with_penalties(system: System, K: sp.csr_array) -> np.ndarray:
    """A mask of the nodes that a huge diagonal entry holds at zero.

    The mask is empty if a port at such a node is as large as its penalty. That port sets a boundary
    temperature or measures a flux, and would be lost with the node.
    """
    penalties = -K.diagonal()
    rows = row_indices(K)
    couplings = np.bincount(rows, abs(K.data) * (rows != K.indices), system.nodes)
    held = (couplings > 0) & (penalties > _PENALTY * couplings)
    if not held.any():
        return held
    passed_on = couplings[held] / penalties[held]
    for ports in (abs(system.loads), abs(system.C.T)):
        elsewhere = ports[~held].max(0, initial=0)
        matters = ports[held] * passed_on[:, None] > 10 * elsewhere / _PENALTY
        if matters.any():
            return np.zeros_like(held)
    return held
