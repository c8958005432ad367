"""From one label per node to a partition."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxred import limits
from jaxred.errors import InputError, listing
from jaxred.systems.names import node_names
from jaxred.systems.system import System
from jaxred.text import compact_array


class Partition(NamedTuple):
    states: np.ndarray  # the state of each node
    names: tuple[str, ...]  # the label of each state

    def reordered(self, order: np.ndarray) -> "Partition":
        return Partition(np.argsort(order)[self.states], tuple(self.names[i] for i in order))

    def membership(self) -> sp.csr_array:
        """The paper's n-by-r matrix of zeros and ones."""
        n = len(self.states)
        return sp.csr_array((np.ones(n), self.states, np.arange(n + 1)), shape=(n, len(self.names)))

    def averaging(self, weights: np.ndarray) -> sp.csr_array:
        """The r-by-n matrix that takes weighted cluster averages; plain ones where all are zero."""
        weights = np.where(np.bincount(self.states, weights)[self.states] > 0, weights, 1.0)
        shares = weights / np.bincount(self.states, weights)[self.states]
        return sp.csr_array(self.membership().T * shares)


def partition_from(labels: Any, system: System) -> Partition:
    """States follow the sorted distinct labels."""
    if isinstance(labels, dict):
        by_name = {str(node): label for node, label in labels.items()}
        labels = [by_name.get(name) for name in node_names(system)]
    try:
        labels = compact_array(labels)
    except ValueError as error:
        raise InputError(f"clusters must be one label per node: {error}") from error
    if labels.size != system.nodes or max(labels.shape, default=1) != labels.size:
        raise InputError(
            f"clusters must have one label for each of the {system.nodes:,} nodes, "
            f"but has shape {labels.shape}"
        )
    labels = labels.ravel()
    if labels.dtype.kind in "fO":
        missing = np.flatnonzero((labels != labels) | np.equal(labels, np.array(None)))
        if len(missing):
            names = node_names(system)
            raise InputError(f"these nodes have no cluster: {listing([names[i] for i in missing])}")
    try:
        distinct, index = np.unique(labels, return_inverse=True)
    except TypeError:
        distinct, index = np.unique(labels.astype(str), return_inverse=True)
    limits.check_limit("the number of clusters", len(distinct), limits.ORDER)
    whole = distinct.dtype.kind == "f" and (distinct == distinct.round()).all()
    return Partition(index, tuple(f"{x:.0f}" if whole else str(x) for x in distinct))
