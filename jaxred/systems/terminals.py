"""Ports as the terminals of a circuit, for reciprocal models and their netlists.

An output is an input's *own* if it is the potential of the very place where that input acts. The
*terminals* are the inputs, and then the outputs that are no input's own, which are the *sensors*.
A model is a *plain circuit* if each terminal is one node of a network of resistors and capacitors.
The *loads* are the columns of B before they are divided by the capacities.
"""

from typing import NamedTuple

import numpy as np

from jaxred.linalg.ranks import ALONE, Ranks
from jaxred.linalg.stability import is_dominant
from jaxred.systems.model import Model
from jaxred.systems.system import System


class PlainCircuit(NamedTuple):
    """A reciprocal model in the units in which its inputs are currents and its states voltages."""

    capacities: np.ndarray
    states: np.ndarray  # the state of each terminal
    series: np.ndarray  # the resistance between each terminal and its state, which is D


def own_ports(loads: np.ndarray, C: np.ndarray, ranks: Ranks = ALONE) -> np.ndarray:
    """A p-by-m mask of the outputs that are an input's own: C's row is parallel to the load."""
    loads, C = (x / (ranks.max(abs(x).max(0)) + 1e-300) for x in (loads, C.T))
    return np.asarray(
        ranks.sum(C.T @ loads) > (1 - 1e-9) * np.outer(ranks.norms(C), ranks.norms(loads))
    )


def terminal_nodes(
    loads: np.ndarray, C: np.ndarray, own: np.ndarray, ranks: Ranks = ALONE
) -> np.ndarray | None:
    """A mask, by node and terminal, that gives each terminal nodes of its own.

    A sensor may lie inside a source, so where terminals overlap, the smaller has the node. The
    result is None if that leaves a terminal with no node, or if a port has a negative entry.
    """
    weights = np.hstack([loads, C[~own.any(1)].T])
    covers = weights != 0
    sizes = ranks.sum(covers.sum(0))
    smallest = np.where(covers, sizes, np.inf).argmin(1)
    mask = covers & (smallest[:, None] == np.arange(len(sizes)))
    if ranks.max(int((weights < 0).any())) or not ranks.sum(mask.sum(0)).all():
        return None
    return mask


def as_plain_circuit(
    model: Model, capacities: np.ndarray, own: np.ndarray, D: np.ndarray
) -> PlainCircuit | str:
    """A reciprocal model as a plain circuit, or else the reason why it is none, as a clause."""
    inflows, C = capacities[:, None] * model.B, model.C
    places = np.hstack([inflows, C[~own.any(1)].T]) != 0
    if (places.sum(0) != 1).any() or ((C != 0).sum(1) != 1).any():
        return "a port is spread over several states, or has entries of both signs"
    if places.sum(1).max() > 1:
        return "two ports share a state"
    if reason := _unlike_a_circuit(inflows, C, own, D):
        return reason
    series = np.append(D.max(0), np.zeros(np.count_nonzero(~own.any(1))))
    return PlainCircuit(capacities / (C[0].sum() * inflows[:, 0].sum()), places.argmax(0), series)


def _unlike_a_circuit(
    inflows: np.ndarray, C: np.ndarray, own: np.ndarray, D: np.ndarray
) -> str | None:
    """Why ports with these weights are no currents and voltages, whatever the network."""
    if (own * np.maximum(D.max(0), 0) != D).any():
        return "D is more than a resistor in series with each source"
    gains = np.outer(C.sum(1), inflows.sum(0))
    if not np.allclose(gains, gains[0, 0], rtol=1e-9, atol=0) or gains[0, 0] < 0:
        return "the columns of B, or the rows of C, do not all have the same sum"
    return None


def why_no_plain_circuit(
    system: System, order: int | None, clusters: np.ndarray | None
) -> str | None:
    """Why a reciprocal model of this system will be no plain circuit, if that is known already.

    Args:
        system: the full system.
        order: the most states that the model may have, if jaxred chooses the clusters.
        clusters: otherwise, the label of each node.
    """
    loads, C = system.loads, system.C
    own = own_ports(loads, C)
    if min(loads.min(), C.min()) < 0:
        return "a port has negative entries"
    if reason := _unlike_a_circuit(loads, C, own, system.D):
        return reason
    nodes = terminal_nodes(loads, C, own)
    if nodes is None:
        return "two ports lie on the same nodes"
    count = nodes.shape[1]
    if count > 1 and system.is_positive and not is_dominant(system.A):
        return "some row of A has a positive sum, which would need a negative resistor"
    if order is not None and count > 1 and order <= count and order < system.nodes:
        return f"its {count} sources and sensors need an order above {count}"
    if clusters is None:
        return None
    states = np.unique(clusters, return_inverse=True)[1].ravel()
    touched = np.zeros((states.max() + 1, sum(system.D.shape)), bool)
    np.logical_or.at(touched, states, np.hstack([loads, C.T]) != 0)
    inputs = loads.shape[1]
    by_cluster = terminal_nodes(touched[:, :inputs], touched[:, inputs:].T, own)
    if by_cluster is None or (by_cluster.sum(0) > 1).any():
        return "each source and each sensor needs one cluster of its own; --order chooses such"
    return None
