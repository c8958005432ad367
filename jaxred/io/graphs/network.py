"""From the edges of a graph to a positive system."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxred import limits
from jaxred.errors import InputError, check_number
from jaxred.io.account import Account
from jaxred.io.ports import ROLES, asked_for, ports_at
from jaxred.systems.system import System
from jaxred.text import lookalikes
from jaxred.typing import MatrixLike


class Edges(NamedTuple):
    """One entry for each edge. The ends are positions among the nodes."""

    sources: np.ndarray
    targets: np.ndarray
    weights: np.ndarray
    directed: bool

    def with_reverses(self, both_ways: np.ndarray) -> "Edges":
        """Arcs, with a second arc back for each edge of the mask `both_ways`."""
        return Edges(
            np.append(self.sources, self.targets[both_ways]),
            np.append(self.targets, self.sources[both_ways]),
            np.append(self.weights, self.weights[both_ways]),
            directed=True,
        )


def network_system(
    names: Sequence[str],
    edges: Edges,
    account: Account,
    clusters: np.ndarray | None = None,
    x0: MatrixLike | None = None,
) -> System:
    """The dynamics on a graph whose arc from i to j has the weight W[i, j].

    Flow is A = W' - diag(W 1) - leak I, and consensus is A = W' - diag(W' 1) - leak I.
    """
    options, names = account.options, tuple(names)
    account.read_as("a graph", "dynamics", "leak", "directed", "chain", "dt")
    if options.dt or options.chain in ("rows", "columns"):
        raise InputError("--dt and --chain are for matrices. A graph flows in continuous time")
    dynamics, leak = options.dynamics or "flow", 0.0 if options.leak is None else options.leak
    if dynamics not in ("flow", "consensus"):
        raise InputError(f'dynamics must be "flow" or "consensus", not {dynamics!r}')
    check_number("--leak (leak=)", leak, 0, np.inf, closed=True)
    W = _weight_matrix(names, edges, account)
    inputs, outputs = (ports_at(account, x, asked_for(account, x), names, {}) for x in ROLES)
    account.say(f"{dynamics.capitalize()} dynamics, with a leak of {leak:g}.")
    return System(
        W.T - sp.diags_array(W.sum(1 if dynamics == "flow" else 0) + leak),
        inputs.columns,
        outputs.columns.T,
        clusters=clusters,
        node_names=names,
        input_names=inputs.names,
        output_names=outputs.names,
        x0=x0,
    )


def _weight_matrix(names: tuple[str, ...], edges: Edges, account: Account) -> sp.csr_array:
    """W, in which repeated edges add up."""
    n, (sources, targets, weights, directed) = len(names), edges
    limits.check_limit("the number of nodes", n, limits.NODES)
    if n == 0:
        raise InputError("the graph has no nodes")
    account.say(*lookalikes(names, "nodes"))
    if len(wrong := np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))):
        k = wrong[0]
        raise InputError(
            f"edge weights must be finite and nonnegative, but {len(wrong):,} are not; the first "
            f"is {weights[k]:g}, from {names[sources[k]]!r} to {names[targets[k]]!r}"
        )
    proper = sources != targets
    if not proper.all():
        account.skip(f"{np.count_nonzero(~proper):,} self-loops, which move nothing")
    sources, targets = sources[proper], targets[proper]
    if not directed:
        sources, targets = np.minimum(sources, targets), np.maximum(sources, targets)
    W = sp.csr_array((weights[proper], (sources, targets)), shape=(n, n))
    if W.nnz < len(sources):
        account.say(f"Added up {len(sources) - W.nnz:,} repeated edges.")
    W.eliminate_zeros()
    isolated = np.count_nonzero(W.sum(0) + W.sum(1) == 0)
    account.say(
        f"{'A directed' if directed else 'An undirected'} graph of {n:,} nodes and {W.nnz:,} edges"
        + (f"; {isolated:,} nodes are isolated." if isolated else ".")
    )
    return W if directed else sp.csr_array(W + W.T)
