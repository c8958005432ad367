"""Long paths through a small directed graph, along which `cascade.py` lays chains of states."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph


def disjoint_paths(
    arcs: np.ndarray, ends: list[tuple[np.ndarray, np.ndarray]], lengths: list[float]
) -> list[list[int]]:
    """Find paths that share no state, each as near to a wanted length as a greedy search gets.

    Longest paths are hard to find. So each path begins as a shortest one, and the paths take turns
    to replace one of their arcs by a detour through unused states.

    Args:
        arcs: an r-by-r mask, in which arcs[i, j] leads from state j to state i.
        ends: for each path, masks of the states where it may begin and where it may end.
        lengths: for each path, the number of states at which it stops growing.

    Returns:
        The states of each path, in order. A path that cannot be found is empty.
    """
    r, count = len(arcs), len(ends)
    # Each path runs between two extra nodes, so that it can grow at its ends too.
    paths = [[r + 2 * k, r + 2 * k + 1] for k in range(count)]
    leads = np.pad(arcs.T, (0, 2 * count))
    for (entrance, exit_), (first, last) in zip(paths, ends, strict=True):
        leads[entrance, :r], leads[:r, exit_] = first, last
    tails, heads = leads.nonzero()
    free = np.arange(len(leads)) < r
    # How many leading arcs of each path are known to have no detour. They never gain one.
    settled = [0] * count

    def detour(here: int, there: int) -> list[int]:
        """The fewest free states, one at least, that lead from here to there; or none."""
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
