"""The paper's starting model."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxred.start.labels import Partition
from jaxred.systems.model import Model, pattern_of
from jaxred.systems.system import System


class Start(NamedTuple):
    """A generator for the unshifted system, and what its states stand for."""

    model: Model
    pattern: Model
    partition: Partition | None
    readout: sp.csr_array | None  # r-by-n: the state of the nodes in the model's units
    critical: np.ndarray  # the states of the parts whose top eigenvalue is held at zero
    notes: tuple[str, ...] = ()
    kept_nodes: np.ndarray = np.zeros(0, int)  # of a Kron start


def unchecked_start(
    model: Model, partition: Partition | None = None, readout: sp.csr_array | None = None
) -> Start:
    """A start in its own pattern, which a family of structures has yet to make feasible."""
    return Start(model, pattern_of(model), partition, readout, np.zeros(len(model.A), bool))


def aggregate(system: System, partition: Partition, *, totals: bool = False) -> Start:
    """The states are the clusters' averages, which keep row sums, or else their totals."""
    spread, gather = partition.membership(), partition.averaging(system.capacities)
    if totals:
        spread, gather = gather.T, spread.T
    model = Model((gather @ system.A @ spread).toarray(), gather @ system.B, system.C @ spread)
    return unchecked_start(model, partition, gather)
