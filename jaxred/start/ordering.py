"""An order of the states that depends on neither their labels nor the units.

The restarts draw a random number for each state in turn, so another order acts as another seed.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxred.start.aggregation import Start
from jaxred.start.labels import Partition, partition_from
from jaxred.systems.model import Model, permuted, shift_model
from jaxred.systems.numbering import canonical_order, renumbered
from jaxred.systems.system import System


@dataclass(frozen=True)
class Numbering:
    """How the nodes that a fit works on stand to those that were given."""

    given: System
    partition: Partition | None  # of the given nodes, if the user has one
    nodes: np.ndarray  # the given number of each node
    canonical: bool  # whether the states may be put in an order of our own, too

    def inward(self, partition: Partition | None) -> Partition:
        assert partition is not None
        return partition._replace(states=partition.states[self.nodes])

    def outward(self, values: np.ndarray) -> np.ndarray:
        """One value for each node, in the given order."""
        result = np.empty_like(values)
        result[self.nodes] = values
        return result


def numbered(system: System, labels: Any, canonical: bool) -> tuple[System, Numbering]:
    """With `canonical`, the system has its nodes in an order of our own, where that is quick."""
    partition = None if labels is None else partition_from(labels, system)
    order = canonical_order(system, partition and partition.states) if canonical else None
    nodes = np.arange(system.nodes) if order is None else order
    inner = system if order is None else renumbered(system, order)
    return inner, Numbering(system, partition, nodes, canonical)


def by_first_node(partition: Partition) -> tuple[Partition, np.ndarray]:
    """The states in the order in which the nodes meet them, and the place that each had."""
    order = np.argsort(np.unique(partition.states, return_index=True)[1])
    return partition.reordered(order), order


def canonical_states(model: Model, shift: float) -> np.ndarray:
    """By the share of the response that passes through each state, and then by its rate."""
    A, B, C = shift_model(model, shift)
    rates = -np.diag(A)
    passing = np.linalg.solve(A, abs(B).sum(1)) * np.linalg.solve(A.T, abs(C).sum(0)) * rates
    # Rounded, so that states which are alike but for rounding stay in the order that they have.
    keys = [
        np.round(np.log(np.maximum(x / (abs(x).max() or 1), 1e-12)), 5) for x in (rates, passing)
    ]
    return np.lexsort([-key for key in keys])


def reordered(start: Start, order: np.ndarray) -> Start:
    """The start with its states in this order. It remembers where a result must list each."""
    places = np.arange(len(order)) if start.places is None else start.places
    return start._replace(
        model=permuted(start.model, order),
        pattern=permuted(start.pattern, order),
        partition=start.partition and start.partition.reordered(order),
        readout=None if start.readout is None else start.readout[order],
        critical=start.critical[order],
        kept_nodes=start.kept_nodes[order] if len(start.kept_nodes) else start.kept_nodes,
        places=places[order],
    )
