"""The instant response through nodes that have no capacity, moved into D.

A pin that has a resistor and no capacitor follows its current at once. Such a response has no H2
norm, and no model x' = A x + B u, y = C x has it. It belongs in D, which passes through a
reduction unchanged.
"""

import copy

import numpy as np
import scipy.sparse as sp

from jaxred.errors import listing
from jaxred.linalg.direct import factorize
from jaxred.linalg.graph import between_ports
from jaxred.linalg.pencil import null_basis
from jaxred.systems.names import node_names
from jaxred.systems.system import System

# An entry of a port that has cancelled to this share of its parts is zero.
_CANCELLED = 1e-12


def instant_directions(system: System) -> sp.csr_array:
    """The columns of `null_basis(E)` that lie between an input and an output."""
    assert system.E is not None
    N = null_basis(system.E)
    if not N.shape[1]:
        return N
    instant = between_ports(sp.csr_array(N.T @ system.A @ N), N.T @ system.B, system.C @ N)
    return sp.csr_array(N[:, np.flatnonzero(instant)])


def with_feedthrough(system: System) -> System:
    """The same transfer function, with no instant response left outside D.

    Let the columns of N be the instant directions, so that E N = 0, and let W = N (-N'A N)^-1 N'.
    In the state x - W B u, the system has the same E and A, and the ports

        B + A W B,    C + C W A,    D + C W B.

    For a pin behind a resistor, this moves the port to the other end and puts the resistance in D.
    """
    if system.E is None or not (N := instant_directions(system)).shape[1]:
        return system
    A, B, C = system.A, system.B, system.C
    factors = factorize(sp.csr_array(-(N.T @ A @ N)))
    if factors is None:
        return system  # these nodes have no resistor either, which `check_pencil` reports
    driven, seen = N @ factors.solve(N.T @ B), N @ factors.solve(N.T @ C.T, "T")
    moved = copy.copy(system)
    moved.B = _moved(B, A, driven)
    moved.C = np.ascontiguousarray(_moved(C.T, sp.csr_array(A.T), seen).T)
    moved.D = system.D + C @ driven
    names = np.array(node_names(system), object)[N.sum(1) > 0]
    moved.notes += (
        f"The nodes {listing([*names])} have no capacity to ground and respond at once. "
        "That part of the response is in D, and is kept exactly.",
    )
    return moved


def _moved(ports: np.ndarray, A: sp.csr_array, instant: np.ndarray) -> np.ndarray:
    total = ports + A @ instant
    return np.where(abs(total) > _CANCELLED * (abs(ports) + abs(A) @ abs(instant)), total, 0.0)
