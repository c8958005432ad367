"""The paper's starting model."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxred.linalg.graph import strong_components
from jaxred.start.labels import Partition
from jaxred.systems.model import Model, off_diagonal, pattern_of
from jaxred.systems.system import System

# An edge that aggregation gives the wrong sign keeps this share of its size.
_FAINT = 1e-3


class Start(NamedTuple):
    """A generator for the unshifted system, and what its states stand for."""

    model: Model
    pattern: Model
    partition: Partition | None
    readout: sp.csr_array | None  # r-by-n: the state of the nodes in the model's units
    critical: np.ndarray  # the states of the parts whose top eigenvalue is held at zero
    notes: tuple[str, ...] = ()
    kept_nodes: np.ndarray = np.zeros(0, int)  # of a Kron start
    places: np.ndarray | None = None  # where a result lists each state, if not in this order


def unchecked_start(
    model: Model, partition: Partition | None = None, readout: sp.csr_array | None = None
) -> Start:
    """A start in its own pattern, which a class of models has yet to make feasible."""
    return Start(model, pattern_of(model), partition, readout, np.zeros(len(model.A), bool))


def cluster_readout(system: System, partition: Partition, *, totals: bool) -> sp.csr_array:
    """The r-by-n matrix that gives each cluster's total, or its average by capacity."""
    return sp.csr_array(partition.membership().T) if totals else partition.averaging(system.masses)


def aggregate(system: System, partition: Partition) -> Start:
    """The states are the clusters' averages, which keeps the row sums of A."""
    members, readout = partition.membership(), cluster_readout(system, partition, totals=False)
    gather, masses = readout, np.bincount(partition.states, system.masses)
    if system.E is not None:
        E = (members.T @ system.E @ members).toarray()
        # A row sum can vanish: at the corners of quadratic elements, or with coupling capacitors.
        masses = np.maximum(E.sum(1), 0.3 * np.diag(E))
        masses = np.maximum(masses, 1e-3 * masses[masses > 0].min())
        gather = sp.csr_array(members.T / masses[:, None])
    A = (gather @ system.A @ members).toarray()
    if not system.is_positive:
        A = _with_positive_edges(A, masses, _coupled_only(system, members))
    return unchecked_start(Model(A, gather @ system.B, system.C @ members), partition, readout)


def _with_positive_edges(A: np.ndarray, masses: np.ndarray, more: np.ndarray) -> np.ndarray:
    """Negative edges become faint ones, and the row sums are kept. A stays definite."""
    edges, totals = off_diagonal(A), masses * abs(np.diag(A))
    rates = np.minimum.outer(totals, totals) / masses[:, None]  # as a conductance, both ways alike
    edges = np.where(edges < 0, -_FAINT * edges, edges) + _FAINT * rates * (more & (edges == 0))
    return np.asarray(edges + np.diag(A.sum(1) - edges.sum(1)))


def _coupled_only(system: System, members: sp.csr_array) -> np.ndarray:
    """The pairs of clusters between which capacitors join nets that no resistor does."""
    if system.E is None:
        return np.zeros((members.shape[1],) * 2, bool)
    nets, E = strong_components(system.A), system.E.tocoo()
    across = sp.csr_array((abs(E.data) * (nets[E.row] != nets[E.col]), E.coords), E.shape)
    return off_diagonal((members.T @ across @ members).toarray() > 0)


def aggregate_totals(system: System, partition: Partition, occupancy: np.ndarray | None) -> Start:
    """The states are the clusters' totals, which keeps the column sums of A.

    A total is spread over the cluster's nodes by their `occupancy`, or else by their capacity.
    """
    gather = cluster_readout(system, partition, totals=True)
    spread = partition.averaging(system.masses if occupancy is None else occupancy).T
    model = Model((gather @ system.A @ spread).toarray(), gather @ system.B, system.C @ spread)
    return unchecked_start(model, partition, gather)


def weighted_aggregate(
    system: System, partition: Partition, reached: np.ndarray, seen: np.ndarray
) -> Model:
    """Aggregation that weights each node by its steady state, and by what the outputs see of it.

    Unlike averages, this is stable, matches the total gain, and ignores the units of the nodes.
    """
    members = partition.membership()
    spread, gather = members * reached[:, None], sp.csr_array(members.T * seen)
    masses = (gather @ reached)[:, None]
    A, B = (gather @ system.A @ spread).toarray(), gather @ system.B
    return Model(A / masses, B / masses, system.C @ spread)
