"""The paper's starting model, and the repair of a start's top eigenvalue."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxred.sparse.graph import closed_parts, strong_components, upstream
from jaxred.start.labels import Partition
from jaxred.systems.dynamics import Dynamics
from jaxred.systems.model import Model, off_diagonal, part_roots, pattern_of


class Start(NamedTuple):
    """A feasible model of the unshifted system, and what its states stand for."""

    model: Model
    pattern: Model
    partition: Partition | None
    readout: sp.csr_array | None  # r-by-n: the state of the nodes in the model's units
    critical: np.ndarray  # the states of the parts whose top eigenvalue is held at zero
    notes: tuple[str, ...] = ()
    kept_nodes: np.ndarray = np.zeros(0, int)  # of a Kron start


def aggregate(dynamics: Dynamics, partition: Partition) -> Start:
    system = dynamics.system
    spread, gather = partition.membership(), partition.averaging(system.capacities)
    if dynamics.laplacian == "flow":
        # Averages keep row sums at zero, and totals keep column sums at zero.
        spread, gather = gather.T, spread.T
    model = Model((gather @ system.A @ spread).toarray(), gather @ system.B, system.C @ spread)
    return settle(dynamics, model, partition, gather)


def settle(dynamics: Dynamics, model: Model, partition: Partition, readout: sp.csr_array) -> Start:
    """Lower the diagonal until the model is as stable as the system."""
    A, notes = model.A, []
    critical = np.zeros(len(A), bool)
    if dynamics.laplacian:
        A = as_laplacian(A, dynamics.laplacian)
        return Start(
            model._replace(A=A),
            pattern_of(model),
            partition,
            readout,
            closed_states(A, dynamics.laplacian),
        )
    roots = part_roots(A)
    rates = abs(np.diag(A))
    scale = rates.max() or abs(dynamics.system.A.diagonal()).max() or dynamics.shift
    ceiling = dynamics.shift if dynamics.stability.kind == "growing" else 0.0
    if dynamics.stability.kind == "semi-stable":
        parts = strong_components(A)
        critical = np.isin(parts, parts[partition.states[dynamics.stability.critical]])
        critical &= ~_feeds_critical(A, parts, critical)
    excess = roots[~critical].max(initial=-np.inf) - ceiling
    alpha = 0.0
    if excess > -1e-12 * scale:
        # The top eigenvalue is mirrored, so that the margin follows the system's own scale.
        alpha = excess + max(excess, 1e-3 * scale)
        notes.append(f"Aggregation gave an unstable model; alpha = {alpha:.3g} was subtracted.")
    A = A - np.diag(np.where(critical, roots, alpha))
    return Start(model._replace(A=A), pattern_of(model), partition, readout, critical, tuple(notes))


def _feeds_critical(A: np.ndarray, parts: np.ndarray, critical: np.ndarray) -> np.ndarray:
    """Critical parts upstream of another. Holding both at zero would make the model grow."""
    feeding = ((A != 0) & (parts[:, None] != parts))[critical].any(0)
    return upstream(A, feeding)


def as_laplacian(A: np.ndarray, kind: str) -> np.ndarray:
    edges = off_diagonal(A)
    return edges - np.diag(edges.sum(1 if kind == "consensus" else 0))


def closed_states(A: np.ndarray, kind: str) -> np.ndarray:
    """The states of the parts that listen to no other (consensus) or feed no other (flow)."""
    return closed_parts(A if kind == "consensus" else A.T)
