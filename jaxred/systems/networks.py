"""Weighted graphs as positive systems."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from jaxred import limits
from jaxred.errors import InputError, check_number, listing
from jaxred.systems.names import find_nodes, listed, positions
from jaxred.systems.system import System
from jaxred.text import lookalikes


@dataclass(frozen=True)
class Network:
    """A graph as a reader found it. weights[i, j] is the weight of the arc i -> j."""

    weights: sp.csr_array
    names: tuple[str, ...]
    directed: bool
    notes: tuple[str, ...] = ()
    clusters: Any = None
    aliases: tuple[str, ...] | None = None  # the ids of nodes that go by label, or the reverse


def network_from_edges(
    names: Sequence[str],
    sources: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    directed: bool,
    notes: Sequence[str],
) -> Network:
    """Repeated edges add up. A self-loop moves nothing in either dynamics, so it is dropped."""
    n, notes = len(names), [*notes, *lookalikes(names, "nodes")]
    limits.check_limit("the number of nodes", n, limits.NODES)
    if n == 0:
        raise InputError("the graph has no nodes")
    wrong = np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))
    if len(wrong):
        k = wrong[0]
        raise InputError(
            f"edge weights must be finite and nonnegative, but {len(wrong):,} are not; the first "
            f"is {weights[k]:g}, from {names[sources[k]]!r} to {names[targets[k]]!r}"
        )
    proper = sources != targets
    if not proper.all():
        notes.append(f"Ignored {np.count_nonzero(~proper):,} self-loops, which move nothing.")
    sources, targets = sources[proper], targets[proper]
    if not directed:
        sources, targets = np.minimum(sources, targets), np.maximum(sources, targets)
    W = sp.csr_array((weights[proper], (sources, targets)), shape=(n, n))
    if W.nnz < len(sources):
        notes.append(f"Added up {len(sources) - W.nnz:,} repeated edges.")
    W.eliminate_zeros()
    isolated = np.count_nonzero(W.sum(0) + W.sum(1) == 0)
    notes.append(
        f"{'A directed' if directed else 'An undirected'} graph of {n:,} nodes and {W.nnz:,} edges"
        + (f"; {isolated:,} nodes are isolated." if isolated else ".")
    )
    return Network(W if directed else sp.csr_array(W + W.T), tuple(names), directed, tuple(notes))


def port_matrix(names: tuple[str, ...], wanted: Any, role: str) -> tuple[np.ndarray, list[str]]:
    """One column per named node, with a 1 at that node."""
    if wanted is None:
        raise InputError(
            f"the {role} ({'B' if role == 'inputs' else 'C'}) are missing. Name the ports with "
            "--inputs ID,ID and --outputs ID,ID (inputs=, outputs=). "
            f"The nodes are {listing(list(names), 5)}"
        )
    nodes = find_nodes(names, wanted, f"--{role}")
    limits.check_limit(f"the number of {role}", len(nodes), limits.PORTS)
    limits.check_shape(f"the {role}", (len(names), len(nodes)), dense=True)
    matrix = np.zeros((len(names), len(nodes)))
    matrix[nodes, np.arange(len(nodes))] = 1
    return matrix, [names[node] for node in nodes]


def _named_as_the_ports_are(network: Network, ports: list[Any]) -> Network:
    def knows_all(names: tuple[str, ...]) -> bool:
        known = positions(names)
        return all(x in known for port in ports if port is not None for x in listed(port, known))

    if network.aliases is None or knows_all(network.names) or not knows_all(network.aliases):
        return network
    note = f"To match the ports, nodes go by these names instead: {listing([*network.aliases], 3)}."
    return replace(network, names=network.aliases, notes=(*network.notes, note))


def network_system(
    network: Network, inputs: Any, outputs: Any, dynamics: str | None, leak: float | None
) -> System:
    dynamics, leak = dynamics or "flow", 0.0 if leak is None else leak
    if dynamics not in ("flow", "consensus"):
        raise InputError(f'dynamics must be "flow" or "consensus", not {dynamics!r}')
    check_number("--leak (leak=)", leak, 0, np.inf, closed=True)
    network = _named_as_the_ports_are(network, [inputs, outputs])
    W = network.weights
    A = W.T - sp.diags_array(W.sum(1 if dynamics == "flow" else 0) + leak)
    B, input_names = port_matrix(network.names, inputs, "inputs")
    C, output_names = port_matrix(network.names, outputs, "outputs")
    return System(
        A,
        B,
        C.T,
        clusters=network.clusters,
        node_names=network.names,
        input_names=input_names,
        output_names=output_names,
        notes=(*network.notes, f"{dynamics.capitalize()} dynamics, with a leak of {leak:g}."),
    )
