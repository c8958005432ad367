"""Long paths through a small directed graph."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph


def disjoint_paths(
    arcs: np.ndarray, ends: list[tuple[np.ndarray, np.ndarray]], lengths: list[float]
) -> list[list[int]]:
    """For each pair of masks, states in a row from the first to the second; [] if there are none.

    arcs[i, j] leads from j to i, and no state is used twice. Longest paths are hard to find, so
    shortest ones take turns to grow by a detour, until they have their lengths or none is left.
    """
    r, count = len(arcs), len(ends)
    # Each path runs between two extra nodes, so that it can grow at its ends too.
    paths = [[r + 2 * k, r + 2 * k + 1] for k in range(count)]
    leads = np.pad(arcs.T, (0, 2 * count))
    for (entrance, exit_), (first, last) in zip(paths, ends, strict=True):
        leads[entrance, :r], leads[:r, exit_] = first, last
    tails, heads = leads.nonzero()
    # `settled` counts the leading arcs of each path that have no detour; they never gain one.
    free, settled = np.arange(len(leads)) < r, [0] * count

    def detour(here: int, there: int) -> list[int]:
        usable = free[heads] | ((heads == there) & free[tails])
        graph = sp.csr_array((np.ones(usable.sum()), (tails[usable], heads[usable])), leads.shape)
        before = csgraph.breadth_first_order(graph, here)[1]
        states, state = [], before[there]
        while state >= 0 and state != here:
            states.append(int(state))
            state = before[state]
        return states[::-1]

    def growing(k: int) -> bool:
        return settled[k] < len(paths[k]) - 1 and len(paths[k]) - 2 < lengths[k]

    while waiting := list(filter(growing, range(count))):
        k = min(waiting, key=lambda k: (len(paths[k]) - 2) / lengths[k])
        at = settled[k]
        states = detour(*paths[k][at : at + 2])
        paths[k][at + 1 : at + 1] = states
        free[states] = False
        settled[k] += not states
    return [path[1:-1] for path in paths]
