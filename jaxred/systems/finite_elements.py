"""Systems with a mass matrix. Their signs may be wrong, but the physics is still diffusion."""

import copy

import numpy as np
import scipy.sparse as sp

from jaxred.errors import InputError, listing
from jaxred.linalg.graph import between_ports, is_symmetric
from jaxred.linalg.pencil import is_definite, null_basis
from jaxred.linalg.stability import Stability
from jaxred.systems.names import node_names
from jaxred.systems.system import System

# Assembly adds up an entry and its mirror image in different orders, and files round them.
SYMMETRY = 1e-9
# Of the mean mass and leak: too little to move the average of a cluster.
_FAINT = 1e-6


def unfolded(system: System) -> sp.csr_array:
    """A as it was given, before a diagonal E was folded in."""
    if system.capacities is None:
        return system.A
    return sp.csr_array(system.A * system.capacities[:, None])


def is_symmetric_with_mass(system: System) -> bool:
    return system.has_mass and is_symmetric(unfolded(system), SYMMETRY)


def check_pencil(system: System) -> None:
    """Refuse an E that is no mass matrix, or that leaves part of the response instant."""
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
    N = null_basis(E)
    if N.shape[1] == N.shape[0]:
        raise InputError("no node has any capacity, so the system has no dynamics to reduce")
    instant = (
        between_ports(sp.csr_array(N.T @ system.A @ N), N.T @ system.B, system.C @ N)
        if N.shape[1]
        else np.zeros(0, bool)
    )
    if instant.any():
        node = node_names(system)[int((N @ instant * (abs(system.B).sum(1) + 1e-300)).argmax())]
        raise InputError(
            f"node {node[:40]!r} has no capacity to ground, and passes an input straight to an "
            "output. That feedthrough has no H2 norm; give the node a small capacity"
        )


def symmetric_stability(A: sp.csr_array) -> Stability:
    """For a symmetric A of any signs. The test for a Metzler matrix would not apply."""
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
    """A node is held at zero by replacing its row, which spoils the symmetry. Its column goes too.

    It keeps its number, so that clusters and ports still fit, with next to no mass and no edge.
    """
    if not system.has_mass or system.dt:
        return system
    K = unfolded(system)
    held = (np.diff(K.indptr) == 1) & (K.diagonal() != 0) & ~system.B.any(1)
    if not 0 < held.sum() < len(held) or is_symmetric(K, SYMMETRY):
        return system
    E = sp.diags_array(system.masses, format="csr") if system.E is None else system.E

    def cut(M: sp.csr_array) -> sp.csr_array:
        free = sp.diags_array(1.0 * ~held)
        return sp.csr_array(
            free @ M @ free + sp.diags_array(_FAINT * M.diagonal()[~held].mean() * held)
        )

    K, E = cut(K), cut(E)
    if not (is_symmetric(K, SYMMETRY) and is_symmetric(E, SYMMETRY)):
        return system
    names = np.array(node_names(system), object)[held]
    note = f"Removed the nodes {listing([*names])}, whose rows hold them at zero."
    result = copy.copy(system)
    free = System(K, system.loads, system.C * ~held, E=E)
    vars(result).update({x: getattr(free, x) for x in ("A", "B", "C", "E", "capacities")})
    result.notes += (note,)
    return result
