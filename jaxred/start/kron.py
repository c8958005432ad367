"""The Kron start: keep some nodes as the states, and eliminate the rest.

With k for the kept nodes and e for the others, the start's A is the Schur complement
A[k, k] - A[k, e] A[e, e]^-1 A[e, k]. It is Metzler and stable, and has the steady state of the
system at the kept nodes. Its edges stand for paths through eliminated nodes.
"""

import numpy as np
import scipy.sparse as sp

from jaxred import limits
from jaxred.errors import InputError
from jaxred.linalg.graph import downstream, first_of_each
from jaxred.linalg.shifted import Resolvent
from jaxred.start.aggregation import Start, unchecked_start
from jaxred.start.labels import Partition
from jaxred.systems.model import Model
from jaxred.systems.names import node_names
from jaxred.systems.shifted_system import ShiftedSystem
from jaxred.systems.system import System


def port_nodes(system: System) -> np.ndarray:
    """The nodes with an input or an output, which are always kept.

    Eliminating them could create a feedthrough term, whose H2 error is infinite.
    """
    return np.flatnonzero(system.B[:, : system.terminal_inputs].any(1) | system.C.any(0))


def representatives(
    system: System, labels: np.ndarray, importance: np.ndarray, order: int | None
) -> np.ndarray:
    """The nodes to keep: the ports, and the most important node of each cluster with no port."""
    ports = port_nodes(system)
    if order is not None and len(ports) > order:
        raise InputError(
            f"a Kron start keeps all {len(ports):,} input and output nodes, which is more than "
            f"the order {order}. Raise --order, or start from clusters"
        )
    ranked = np.argsort(-importance, kind="stable")
    leaders = ranked[np.sort(first_of_each(labels[ranked]))]
    leaders = leaders[~np.isin(labels[leaders], labels[ports])]
    return np.concatenate([ports, leaders])[:order]


def kron_start(full: ShiftedSystem, nodes: np.ndarray) -> Start:
    """The Kron start that keeps these nodes and the ports, as states in the order of the nodes."""
    system, A = full.system, full.resolvent.A
    if system.E is not None or not system.is_positive:
        raise InputError("a Kron start needs a positive system whose nodes all have a capacity")
    kept = np.union1d(nodes, port_nodes(system))
    limits.check_limit("the number of kept nodes, ports included,", len(kept), limits.ORDER)
    rest = np.setdiff1d(np.arange(system.nodes), kept)
    reduced, B = A[kept][:, kept].toarray(), system.B[kept]
    owner = np.zeros(system.nodes, int)
    owner[kept] = np.arange(len(kept))
    if len(rest):
        inner, into, out_of = A[rest][:, rest], sp.csc_array(A[rest][:, kept]), A[kept][:, rest]
        solve = Resolvent(inner, full.solver).at(0.0, 2 * len(kept), 1e-13)
        # What an initial state has at the eliminated nodes goes where it would flow to.
        for j in np.flatnonzero(system.B[rest].any(0)).tolist():
            B[:, j] += out_of @ np.maximum(solve(system.B[rest][:, [j]])[:, 0], 0)
        strongest = np.zeros(len(rest))
        for j in range(len(kept)):
            entry = into[:, [j]].toarray()
            # An iterative solve leaves noise where there is no path, and so must be no edge.
            fed = np.maximum(solve(entry)[:, 0], 0) * downstream(inner, entry[:, 0] > 0)
            reduced[:, j] += out_of @ fed
            # An eliminated node is listed under the kept node that it is most tied to.
            tie = fed + solve(out_of[[j]].toarray().T, True)[:, 0]
            owner[rest[tie > strongest]] = j
            strongest = np.maximum(strongest, tie)
    return kept_start(system, reduced + full.shift * np.eye(len(kept)), B, kept, owner)


def kept_start(
    system: System, A: np.ndarray, B: np.ndarray, kept: np.ndarray, owner: np.ndarray
) -> Start:
    """A start whose states are the nodes `kept`. Each node is listed under its state in `owner`."""
    names, readout = node_names(system), sp.eye_array(system.nodes, format="csr")[kept]
    partition = Partition(owner, tuple(names[i] for i in kept))
    start = unchecked_start(Model(A, B, system.C[:, kept]), partition, readout)
    return start._replace(kept_nodes=kept)
