import networkx as nx
import numpy as np
import pytest
from scipy.sparse import csgraph

import jaxred
from tests.support import (
    assert_close,
    dense,
    random_system,
    response,
    step_states,
)

TIMES = np.geomspace(0.1, 100, 12)


def misplaced(system, result, model=None):
    totals = np.eye(result.order)[result.clusters].T @ step_states(dense(system), TIMES)
    return (
        abs(step_states(model or result.model, TIMES) - totals).sum(1) / totals.sum(1) / 2
    ).max()


@pytest.fixture(scope="module")
def tracked(system):
    return jaxred.reduce(system, track_states=True, iterations=60)


def test_the_states_of_a_flow_are_totals_and_mass_is_conserved(system, tracked):
    assert tracked.states == "totals"
    assert (
        misplaced(system, tracked) < 0.1 < misplaced(system, jaxred.reduce(system, iterations=60))
    )
    assert_close(tracked.model.B.sum(0), system.B.sum(0), 1e-12)
    assert (tracked.model.A.sum(0) < 0).all()


def test_the_weight_trades_states_against_outputs(system, tracked):
    light = jaxred.reduce(system, track_states=0.01, iterations=60)
    assert light.relative_h2_error < tracked.relative_h2_error
    assert light.state_error > tracked.state_error


def test_a_lifted_trajectory_has_the_totals_and_nears_the_nodes(system, tracked):
    states = jaxred.simulate(tracked, np.linspace(0, 200, 5), 1.0, states=True)
    nodes = jaxred.lift(system, tracked, states)
    assert_close(nodes @ np.eye(4)[system.clusters], states, 1e-12)
    assert_close(nodes[-1], step_states(dense(system), [200])[0].sum(1), 0.1)
    with pytest.raises(jaxred.InputError, match="track-states"):
        jaxred.lift(system, jaxred.reduce(system, iterations=1), states)


def test_otherwise_they_are_averages_by_capacity():
    system = jaxred.example("stack:4")
    result = jaxred.reduce(system, track_states=True, iterations=30)
    weights = np.eye(result.order)[result.clusters].T * system.capacities
    readout = dense(system)._replace(C=weights / weights.sum(1, keepdims=True))
    points = 1j * np.geomspace(0.01, 1e3, 9)
    assert result.states == "averages"
    bare = result.model._replace(C=np.eye(result.order))
    assert_close(response(bare, points), response(readout, points), 0.15)


@pytest.mark.parametrize("seed", range(4))
def test_connected_clusters_of_an_acyclic_network_make_no_cycle(seed):
    system = random_system(seed, 60, "reducible")
    result = jaxred.reduce(system, order=7, connected=True, iterations=1)
    assert csgraph.connected_components(result.pattern.A, connection="strong")[0] == 7
    for members in np.eye(7, dtype=bool)[:, result.clusters]:
        assert csgraph.connected_components(system.A[members][:, members])[0] == 1


@pytest.mark.parametrize("seed", range(3))
def test_states_and_outputs_are_levelled_on_a_graph_of_communities(seed):
    links = (0.02 + 0.6 * np.eye(5)).tolist()
    graph = nx.stochastic_block_model([10] * 5, links, seed=seed, directed=True)
    system = jaxred.from_networkx(graph, [3, 25], [14, 25, 47], leak=0.2)
    result = jaxred.reduce(system, np.arange(50) // 10, track_states=True, iterations=75)
    full = system.C @ step_states(dense(system), TIMES)

    def worst(model):
        outputs = abs(model.C @ step_states(model, TIMES) - full).max(0) / full.max(0)
        return max(misplaced(system, result, model), outputs.max())

    assert worst(result.model) < 0.8 * worst(result.initial)
    assert result.misplaced_share == pytest.approx(misplaced(system, result), rel=0.1)


def test_a_tracked_fit_resumes(system, tracked):
    resumed = jaxred.reduce(system, start=tracked, iterations=1)
    assert (resumed.loss, resumed.states) == ("tracking", "totals")
