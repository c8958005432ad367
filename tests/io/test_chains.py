"""Markov chains, from their files to their models."""

import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxred
from tests.support import assert_close, random_weights, read, shared

GENERATOR = "-1,1,0,0\n0,-2,2,0\n0,0,-4,4\n4,0,0,-4\n"
PORTS = {"inputs": "0", "outputs": "2"}


def long_run(A, B, C, dt):
    A = np.asarray(A)
    lazy = (A + np.eye(len(A))) / 2 if dt else la.expm(A / abs(A).max())
    return C @ np.linalg.matrix_power(lazy, 2**20) @ B


@settings(max_examples=20)
@given(st.integers(0, 999), st.sampled_from(["directed", "reducible"]), st.sampled_from([None, 1]))
def test_a_chain_reduces_to_a_chain_with_the_same_long_run(seed, kind, dt):
    W = random_weights(np.random.default_rng(seed), 12, kind)
    A = W.T - np.diag(W.sum(1))
    A, B, C = np.eye(12) + A / abs(A).max() if dt else A, np.eye(12, 1), np.eye(12)[[5, 11]]
    result = jaxred.reduce(
        jaxred.System(A, B, C, dt=dt), order=5, structure="stochastic", iterations=30
    )
    model = result.model
    assert result.status.success
    np.testing.assert_allclose([*model.A.sum(0) + (not dt), *model.B.sum(0)], 1, atol=1e-10)
    assert (model.A - (not dt) * np.diag(model.A.diagonal())).min() >= 0
    np.testing.assert_allclose(long_run(*model, dt), long_run(A, B, C, dt), atol=1e-7)


def test_tracked_states_are_the_clusters_probabilities():
    W = random_weights(np.random.default_rng(0), 12) + 0.5 * np.eye(12)
    system = jaxred.System((W / W.sum(1, keepdims=True)).T, np.eye(12, 1), np.eye(12)[5], dt=1)
    result = jaxred.reduce(system, np.arange(12) // 3, track_states=True, iterations=40)
    assert result.states == "probabilities"
    for k in (0, 5, 200):
        true = np.linalg.matrix_power(system.A.toarray(), k)[:, 0].reshape(4, 3).sum(1)
        found = np.linalg.matrix_power(result.model.A, k) @ result.model.B[:, 0]
        assert found.sum() == pytest.approx(1)
        np.testing.assert_allclose(found, true, atol=0.15)


def test_a_generator_by_rows_is_a_chain_or_an_a_as_the_user_says(tmp_path):
    with pytest.raises(jaxred.InputError, match=r"--chain rows.*--chain no"):
        read(tmp_path, "q.csv", GENERATOR, **PORTS)
    plain = read(tmp_path, "q.csv", GENERATOR, chain="no", **PORTS)
    assert long_run(plain.A.toarray(), plain.B, plain.C, None) == pytest.approx(0.5)
    result = jaxred.reduce(
        read(tmp_path, "q.csv", GENERATOR, chain="rows", **PORTS), order=3, iterations=9
    )
    assert long_run(*result.model, None) == pytest.approx(0.125)


@pytest.mark.parametrize("side", ["rows", "columns"])
def test_a_rounded_transition_matrix_is_recognised_and_repaired(side, tmp_path):
    P = np.array([[0.333, 0.333, 0.333], [0.1, 0.9, 0], [0, 0.25, 0.751]])
    np.savetxt(tmp_path / "p.csv", P if side == "rows" else P.T, "%g", ",")
    system = jaxred.read_system(tmp_path / "p.csv", **PORTS)
    assert_close(system.A.T, P / P.sum(1, keepdims=True), 1e-15)
    assert (system.dt, system.structure) == (1, "stochastic")
    assert all(words in " ".join(system.notes) for words in (f"by {side}", "rounding"))


def test_a_rounded_generator_does_not_grow(tmp_path):
    system = read(tmp_path, "q.csv", "-0.666,0.1,0\n0.333,-0.1,0.25\n0.334,0,-0.25\n", **PORTS)
    assert "rounding" in " ".join(system.notes)
    assert jaxred.reduce(system, order=2, iterations=9).status.success


def test_it_asks_when_both_sides_fit(tmp_path):
    with pytest.raises(jaxred.InputError, match="--chain rows"):
        read(tmp_path, "p.csv", "0.5,0.5,0\n0,0.5,0.5\n0.5,0,0.5\n", **PORTS)


@pytest.mark.parametrize(
    ("header", "labels"),
    [
        ("3 3", '0="init" 1="done"\n0: 0\n2: 1\n'),
        ("dtmc", "#DECLARATION\ninit done\n#END\n0 init\n2 done\n"),
    ],
)
def test_prism_and_storm_files_with_their_labels_as_ports(header, labels, tmp_path):
    (tmp_path / "m.lab").write_text(labels)
    system = read(tmp_path, "m.tra", f"{header}\n0 0 0.75\n0 1 1/4\n1 2 1\n")
    assert_close(system.A.T, [[0.75, 0.25, 0], [0, 0, 1], [0, 0, 1]], 0)
    assert (system.B.T.tolist(), system.C.tolist(), system.dt) == ([[1, 0, 0]], [[0, 0, 1]], 1)
    with pytest.raises(jaxred.InputError, match="decision process"):
        read(tmp_path, "m.tra", "3 3 3\n0 0 1 1\n")


def test_published_chains():
    credit = jaxred.read_system(shared("data/markov-credit-jlt/JLT.csv"), **PORTS)
    assert (credit.nodes, credit.structure) == (8, "stochastic")
    crowds = jaxred.read_system(shared("data/markov-prism-crowds/crowds-2-8.tra"))
    result = jaxred.reduce(crowds, order=16, iterations=100, loss="h2")
    state = crowds.B
    for _ in range(2000):
        state = crowds.A @ state
    assert_close(long_run(*result.model, 1), crowds.C @ state, 1e-7)
    assert result.relative_h2_error < 0.1


TABLE = "from,a,b,c\na,0.9,0.1,0\nb,0.2,0.5,0.3\nc,0,0.4,0.6\n"


@pytest.mark.parametrize(
    "text",
    [
        f"Yearly moves,,,\n\n{TABLE}Total,1.1,1,0.9\n",
        TABLE.replace("from,a,b,c\n", "FROM,A,B,C\n,-,-,-\n"),
        "c,b,a,from\n0,0.1,0.9,a\n0.3,0.5,0.2,b\n0.6,0.4,0,c\n",
        TABLE.replace("\n", ",1\n").replace("c,1", "c,Sum"),
    ],
)
def test_a_table_as_a_spreadsheet_has_it(text, tmp_path):
    system = read(tmp_path, "p.csv", text, inputs="a", outputs="c")
    order = [system.node_names.index(name) for name in "abc"]
    expected = np.array([[0.9, 0.1, 0], [0.2, 0.5, 0.3], [0, 0.4, 0.6]])
    assert_close(system.A.toarray()[np.ix_(order, order)], expected.T, 1e-15)
    with pytest.raises(jaxred.InputError, match=r"line \d: 'n/a'"):
        read(tmp_path, "p.csv", text.replace("0.5", "n/a"), inputs="a", outputs="c")
