import os
import signal

import numpy as np
import pytest
import scipy.linalg as la

import jaxred
from tests.support import assert_close, assert_feasible, dense, frequency_error, random_system


def off_diagonal(A):
    return A[~np.eye(len(A), dtype=bool)]


def test_one_cluster_and_one_node_per_cluster():
    system = random_system(0, n=4)
    single = jaxred.reduce(system, order=1, iterations=50)
    assert single.relative_h2_error == pytest.approx(
        frequency_error(system, single.model), rel=0.01
    )
    assert single.relative_h2_error < single.initial_relative_h2_error
    assert jaxred.reduce(system, order=4).relative_h2_error < 1e-12


@pytest.mark.parametrize("method", ["gauss-newton", jaxred.Palm("backtracking")])
def test_an_unreached_cluster_and_a_zero_column_of_b(method):
    full = dense(random_system(2, kind="reducible"))
    system = jaxred.System(full.A, full.B * [0, 1], full.C, clusters=np.arange(12) // 3)
    result = jaxred.reduce(system, method=method, iterations=40)
    assert_feasible(result.model, result.pattern)
    assert result.relative_h2_error < result.initial_relative_h2_error


def test_states_settle_at_their_cluster_averages(system, result):
    A, B, _ = dense(system)
    averages = np.bincount(result.clusters, np.linalg.solve(-A, B.sum(1))) / 3
    assert_close(np.linalg.solve(-result.model.A, result.model.B.sum(1)), averages, 1e-8)


def test_dropped_edges_are_listed_and_floors_keep_them():
    plate = jaxred.example("heat:12")
    free, kept = (jaxred.reduce(plate, iterations=100, keep_edges=x) for x in (0, 0.2))
    assert free.dropped_edges
    assert all(free.model.A[j, i] == 0 < free.initial.A[j, i] for i, j in free.dropped_edges)
    assert (off_diagonal(kept.model.A) >= 0.2 * (1 - 1e-12) * off_diagonal(kept.initial.A)).all()
    assert kept.relative_h2_error < 0.01
    settled = [np.linalg.solve(-x.model.A, x.model.B.sum(1)) for x in (kept, free)]
    assert_close(*settled, 1e-6)


def test_the_gain_is_matched_or_said_not_to_be(system):
    A, B, C = dense(system)
    result = jaxred.reduce(system, match_gain=True, iterations=100)
    model = result.model
    assert_close(model.C @ np.linalg.solve(model.A, model.B), C @ np.linalg.solve(A, B), 1e-9)
    # With all the ports in one cluster, the gain has rank one.
    labels = np.array([0, 1, 1, 1, 0, 2, 0, 2, 3, 3, 3, 0])
    missed = jaxred.reduce(system, labels, match_gain=True, iterations=30)
    assert missed.status == jaxred.Status.TARGET_MISSED
    assert "cannot match" in " ".join(missed.notes)
    assert_feasible(missed.model, missed.pattern)


@pytest.mark.parametrize("method", ["gauss-newton", "palm"])
@pytest.mark.parametrize("kind", ["directed", "reducible"])
def test_a_semi_stable_system_stays_so(method, kind):
    system = random_system(1, kind=kind, leak=0)
    result = jaxred.reduce(system, method=method, iterations=60)
    assert abs(np.linalg.eigvals(result.model.A).real.max()) < 1e-10
    expected = frequency_error(system, result.model, result.shift)
    assert result.relative_h2_error == pytest.approx(expected, rel=0.01)
    assert any("shifted system" in note for note in result.notes)
    faster = jaxred.System(1e3 * system.A, system.B, system.C, clusters=system.clusters)
    assert jaxred.prepare(faster).shift == pytest.approx(1e3 * result.shift)


def test_a_growing_system_is_shifted_and_shifted_back():
    system = random_system(1, leak=-0.2)
    with pytest.raises(jaxred.InputError, match="--shift"):
        jaxred.reduce(system, shift=0.01)
    result = jaxred.reduce(system, shift=0.3, iterations=60)
    assert 0 < np.linalg.eigvals(result.model.A).real.max() < 0.3
    assert result.relative_h2_error == pytest.approx(
        frequency_error(system, result.model, 0.3), rel=0.01
    )


@pytest.mark.parametrize(("dynamics", "axis"), [("consensus", 1), ("flow", 0)])
@pytest.mark.parametrize("kind", ["directed", "reducible"])
def test_a_laplacian_stays_one_with_its_long_run_value(dynamics, axis, kind):
    system = random_system(7, kind=kind, leak=0, dynamics=dynamics)
    result = jaxred.reduce(system, structure="laplacian", shift=0.1, iterations=60)
    assert abs(result.model.A.sum(axis)).max() < 1e-13 * abs(result.model.A).max()
    assert_feasible(result.model, result.pattern, 0.1)
    found, expected = (x.C @ la.expm(1e4 * x.A) @ x.B for x in (result.model, dense(system)))
    assert_close(found, expected, 1e-8)
    assert "The long-run value is exact." in result.notes


def test_a_long_run_value_out_of_reach_is_admitted():
    pair = np.array([[-1.0, 1], [1, -1]])
    apart = jaxred.System(la.block_diag(pair, pair, pair), np.eye(6)[:, [0, 2]], np.eye(6)[[1, 3]])
    result = jaxred.reduce(apart, [0, 1, 1, 2, 3, 3], structure="laplacian", iterations=30)
    assert "not exact" in " ".join(result.notes)


def test_a_resumed_run_carries_on(system, tmp_path):
    method = jaxred.Palm(c1=100, c2=100)
    jaxred.save(jaxred.reduce(system, method=method, iterations=4), tmp_path / "half.mat")
    resumed = jaxred.reduce(
        system, start=jaxred.load(tmp_path / "half.mat"), method=method, iterations=4
    )
    assert_close(resumed.model, jaxred.reduce(system, method=method, iterations=8).model, 1e-12)
    polished = jaxred.reduce(system, start=resumed, iterations=20)
    assert polished.relative_h2_error < resumed.relative_h2_error
    with pytest.raises(jaxred.InputError, match="12 nodes"):
        jaxred.reduce(random_system(0, n=20), start=resumed)


def test_a_kron_run_resumes_with_its_own_pattern(system):
    first = jaxred.reduce(system, start="kron", order=4, iterations=3)
    second = jaxred.reduce(system, start=first, iterations=30)
    assert second.kept_nodes.tolist() == [0, 4, 6, 11]
    assert_feasible(second.model, first.pattern)
    assert second.relative_h2_error < first.relative_h2_error


def test_a_target_error_is_met_or_missed_aloud(system):
    met = jaxred.reduce(system, target_error=0.2, iterations=60)
    assert frequency_error(system, met.model) <= 0.2
    assert met.order <= 5
    missed = jaxred.reduce(system, target_error=1e-8, max_order=4, iterations=20)
    assert missed.status == jaxred.Status.TARGET_MISSED
    assert "No order met" in " ".join(missed.notes)


def test_a_coarse_surrogate_is_refined():
    plate = jaxred.example("heat:18")
    result = jaxred.reduce(plate, tolerance=1e-2, iterations=300)
    assert result.surrogate_error < 0.02 * result.relative_h2_error
    assert result.relative_h2_error == pytest.approx(
        frequency_error(plate, result.model, step=0.2), rel=0.02
    )


@pytest.mark.skipif(os.name != "posix", reason="sends itself a POSIX signal")
def test_ctrl_c_keeps_the_best_model(system, usual_signals):
    result = jaxred.reduce(system, progress=lambda *_: signal.raise_signal(signal.SIGINT))
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert (result.status, result.iterations) == (jaxred.Status.INTERRUPTED, 1)
    assert_feasible(result.model, result.pattern)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "newton"}, "method must be"),
        ({"method": "palm", "match_gain": True}, "use the default method"),
        ({"exact": True}, "no exact route"),
        ({"iterations": -1}, "iterations"),
        ({"shift": -1}, "--shift"),
        ({"structure": "laplacian"}, "Remove the leak"),
        ({"keep_edges": 1.5}, "--keep-edges"),
        ({"target_error": 0.1, "order": 2}, "chooses the order"),
    ],
)
def test_bad_options_are_refused(system, options, message):
    with pytest.raises(jaxred.InputError, match=message):
        jaxred.reduce(system, **options)


def test_the_callers_arrays_are_left_alone(system):
    A = system.A.tocsc()
    A.data[1] = 0  # a stored zero, which must not be removed in place
    arrays = [
        A.data,
        A.indices,
        system.B.copy(),
        system.C.copy(),
        np.arange(1.0, 13),
        system.clusters.copy(),
    ]
    before = [x.copy() for x in arrays]
    mine = jaxred.System(A, *arrays[2:4], E=arrays[4])
    held = dense(mine)._replace(B=mine.B.copy())
    jaxred.reduce(mine, arrays[5], iterations=3)
    assert all(map(np.array_equal, arrays, before))
    assert_close(dense(mine), held, 0)
