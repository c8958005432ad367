"""Starting models by aggregation, in which each cluster becomes one state.

With S the n-by-r membership matrix, the paper's start is N^-1 S'A S, N^-1 S'B and C S, where
N = S'S. The variants here weight the nodes in other ways. A `ModelClass` picks one, and then makes
the result feasible.
"""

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
    """The model from which a fit starts, and what its states stand for.

    Attributes:
        model: a generator for the system as given, with no shift.
        pattern: masks of the entries that may be nonzero.
        partition: the state of each node, or None for a user's model that came with no clusters.
        readout: the r-by-n matrix that takes values at the nodes to values of the states.
        critical: a mask of the states in parts whose top eigenvalue is held at zero.
        notes: what the user should be told of how it was made.
        kept_nodes: for a start made by elimination, the node that each state is.
        places: where a result must list each state, if not in this order.
    """

    model: Model
    pattern: Model
    partition: Partition | None
    readout: sp.csr_array | None
    critical: np.ndarray
    notes: tuple[str, ...] = ()
    kept_nodes: np.ndarray = np.zeros(0, int)
    places: np.ndarray | None = None


def unchecked_start(
    model: Model, partition: Partition | None = None, readout: sp.csr_array | None = None
) -> Start:
    """A start in its own pattern, which a class of models has yet to make feasible."""
    return Start(model, pattern_of(model), partition, readout, np.zeros(len(model.A), bool))


def cluster_readout(system: System, partition: Partition, *, totals: bool) -> sp.csr_array:
    """The r-by-n matrix that gives each cluster's total, or its average by capacity."""
    return sp.csr_array(partition.membership().T) if totals else partition.averaging(system.masses)


def aggregate(system: System, partition: Partition) -> Start:
    """The start whose states are the clusters' averages, weighted by capacity.

    That is R A S, R B and C S, where R takes the averages. It keeps the row sums of A. With a mass
    matrix E, R is S' over the row sums of S'E S.
    """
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


def _with_positive_edges(A: np.ndarray, masses: np.ndarray, coupled: np.ndarray) -> np.ndarray:
    """A Metzler matrix near an aggregated finite-element matrix, with the same row sums.

    Each negative edge becomes a faint positive one, which leaves A negative definite. Each pair in
    the mask `coupled` that has no edge gets a faint one too.
    """
    edges, conductances = off_diagonal(A), masses * abs(np.diag(A))
    # A new edge has the same conductance in both directions.
    rates = np.minimum.outer(conductances, conductances) / masses[:, None]
    edges = np.where(edges < 0, -_FAINT * edges, edges) + _FAINT * rates * (coupled & (edges == 0))
    return np.asarray(edges + np.diag(A.sum(1) - edges.sum(1)))


def _coupled_only(system: System, members: sp.csr_array) -> np.ndarray:
    """An r-by-r mask of the clusters between which capacitors join nets that no resistor does."""
    if system.E is None:
        return np.zeros((members.shape[1],) * 2, bool)
    nets, E = strong_components(system.A), system.E.tocoo()
    across = sp.csr_array((abs(E.data) * (nets[E.row] != nets[E.col]), E.coords), E.shape)
    return off_diagonal((members.T @ across @ members).toarray() > 0)


def aggregate_totals(system: System, partition: Partition, occupancy: np.ndarray | None) -> Start:
    """The start whose states are the clusters' totals, which keeps the column sums of A.

    That is S'A P, S'B and C P. The n-by-r matrix P spreads a total over the cluster's nodes, in
    proportion to their `occupancy`, or else to their capacity.
    """
    gather = cluster_readout(system, partition, totals=True)
    spread = partition.averaging(system.masses if occupancy is None else occupancy).T
    model = Model((gather @ system.A @ spread).toarray(), gather @ system.B, system.C @ spread)
    return unchecked_start(model, partition, gather)


def weighted_aggregate(
    system: System, partition: Partition, reached: np.ndarray, seen: np.ndarray
) -> Model:
    """Aggregation that weights each node by its steady state, and by what the outputs see of it.

    With V = diag(reached) S and W = diag(seen) S, it is the projection (W'V)^-1 W'A V, (W'V)^-1 W'B
    and C V. For the weights of `ShiftedSystem.importance` it is stable, matches the sum of the
    gains, and does not depend on the units of the nodes. Plain averages promise none of that.
    """
    members = partition.membership()
    spread, gather = members * reached[:, None], sp.csr_array(members.T * seen)
    masses = (gather @ reached)[:, None]
    A, B = (gather @ system.A @ spread).toarray(), gather @ system.B
    return Model(A / masses, B / masses, system.C @ spread)
