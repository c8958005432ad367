from itertools import pairwise

import networkx as nx
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxred.linalg.paths import disjoint_paths


def grid(side):
    return nx.to_numpy_array(nx.grid_2d_graph(side, side)) > 0


@given(st.integers(0, 9999), st.integers(1, 12), st.integers(0, 3))
def test_paths_follow_arcs_join_their_ends_and_share_no_state(seed, r, count):
    rng = np.random.default_rng(seed)
    arcs = rng.random((r, r)) < 0.25
    ends = [tuple(rng.random((2, r)) < 0.3) for _ in range(count)]
    paths = disjoint_paths(arcs, ends, [r] * count)
    states = [state for path in paths for state in path]
    assert len(states) == len(set(states))
    for path, (first, last) in zip(paths, ends, strict=True):
        assert all(arcs[target, source] for source, target in pairwise(path))
        assert not path or (first[path[0]] and last[path[-1]])
    if count:
        reach = np.linalg.matrix_power(arcs | np.eye(r, dtype=bool), r)
        assert bool(paths[0]) == bool(ends[0][1] @ reach @ ends[0][0])


def test_a_path_between_neighbours_grows_until_it_is_long_enough():
    ends = [tuple(np.eye(16, dtype=bool)[:2])]
    found = [len(disjoint_paths(grid(4), ends, [wanted])[0]) for wanted in (1, 6, 99)]
    assert found == [2, 6, 16]


def test_two_paths_share_the_states_fairly():
    nodes = np.eye(36, dtype=bool)
    paths = disjoint_paths(grid(6), [(nodes[0], nodes[5]), (nodes[30], nodes[35])], [99, 99])
    assert min(map(len, paths)) >= 16
