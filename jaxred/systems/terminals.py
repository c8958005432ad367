"""Ports as the terminals of a circuit: each input, and each output that is no input's own."""

import numpy as np

from jaxred.linalg.ranks import ALONE, Ranks
from jaxred.systems.model import Model


def own_ports(loads: np.ndarray, C: np.ndarray, ranks: Ranks = ALONE) -> np.ndarray:
    """A mask, by output and input: where the output is the potential of the input's own place."""
    loads, C = (x / (ranks.max(abs(x).max(0)) + 1e-300) for x in (loads, C.T))
    return np.asarray(
        ranks.sum(C.T @ loads) > (1 - 1e-9) * np.outer(ranks.norms(C), ranks.norms(loads))
    )


def terminal_nodes(
    loads: np.ndarray, C: np.ndarray, own: np.ndarray, ranks: Ranks = ALONE
) -> np.ndarray | None:
    """A mask, by node and terminal, that gives each terminal nodes of its own; None if none does.

    A sensor may lie inside a source: where terminals overlap, the smaller has the node.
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
) -> tuple[np.ndarray, np.ndarray] | str:
    """The capacities with which each terminal is simply a node, and their states; or why not."""
    if D.any():
        return "D passes an input straight to an output"
    inflows, C = capacities[:, None] * model.B, model.C
    places = np.hstack([inflows, C[~own.any(1)].T]) != 0
    if (places.sum(0) != 1).any() or ((C != 0).sum(1) != 1).any():
        return "a port is spread over several states, or has entries of both signs"
    if places.sum(1).max() > 1:
        return "two ports share a state"
    gains = np.outer(C.sum(1), inflows.sum(0))
    if not np.allclose(gains, gains[0, 0], rtol=1e-9, atol=0) or gains[0, 0] < 0:
        return "the columns of B, or the rows of C, do not all have the same sum"
    return capacities / gains[0, 0], places.argmax(0)
