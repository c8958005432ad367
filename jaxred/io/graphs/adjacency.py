"""An adjacency matrix as a graph."""

import scipy.sparse as sp

from jaxred.errors import InputError
from jaxred.io.account import Account
from jaxred.io.graphs.network import Edges, network_system
from jaxred.io.parts import Parts
from jaxred.linalg.graph import is_symmetric
from jaxred.systems.system import System


def adjacency_system(parts: Parts, account: Account) -> System:
    """The dynamics on the graph whose arc from i to j has the weight A[i, j]."""
    W, options = parts.A, account.options
    account.take("invert_weights")
    if parts.D is not None:
        account.leave_out(["D"], "a graph has no feedthrough, as {} would be", "Save B and C too")
    symmetric = is_symmetric(W)
    if options.directed is False and not symmetric:
        raise InputError("the adjacency matrix is not symmetric, so leave out --undirected")
    account.say(
        "The matrix is read as an adjacency matrix: row i, column j is the arc from i to j."
    )
    if parts.node_names is None:
        account.say("Nodes are numbered from 0.")
    entries = (sp.triu(W) if symmetric else W).tocoo()
    weights = 1 / entries.data if options.invert_weights else entries.data
    edges = Edges(entries.row, entries.col, weights, directed=not symmetric)
    names = parts.node_names or [str(i) for i in range(W.shape[0])]
    return network_system(names, edges, account, parts.clusters, parts.x0)
