import jax
import numpy as np
import pytest
import scipy.io
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxred
from tests.support import assert_close, dense, discretised, random_system


def impulse(model, steps=3000):
    A, state, C = map(np.asarray, model)
    return np.array([C @ (state := A @ state if k else state) for k in range(steps)])


def error(system, model):
    full = impulse(dense(system))
    return np.linalg.norm(full - impulse(model)) / np.linalg.norm(full)


@pytest.fixture(scope="module")
def sampled():
    return discretised(random_system(0))


@settings(max_examples=15)
@given(st.integers(0, 999), st.sampled_from(["directed", "reducible"]))
def test_the_model_is_nonnegative_stable_and_honestly_scored(seed, kind):
    system = discretised(random_system(seed, kind=kind))
    result = jaxred.reduce(system, iterations=40)
    assert min(x.min() for x in result.model) >= 0
    assert abs(np.linalg.eigvals(result.model.A)).max() < 1
    assert result.relative_h2_error < result.initial_relative_h2_error
    assert result.relative_h2_error == pytest.approx(error(system, result.model), rel=0.01)


def test_a_pure_delay_is_found():
    system = jaxred.System(np.eye(4, k=-1), np.eye(4, 1), np.eye(4)[3], dt=1)
    assert error(system, jaxred.reduce(system, order=4).model) < 1e-3


def test_the_objective_and_its_derivatives(sampled):
    problem = jaxred.prepare(sampled)
    found = problem.relative_error(problem.objective(problem.start))
    assert found == pytest.approx(error(sampled, problem.start))
    assert jaxred.check_derivatives(problem).passed


@pytest.mark.parametrize("rule", ["backtracking", "certified"])
def test_palm_with_a_rule_that_applies(sampled, rule):
    result = jaxred.reduce(sampled, method=jaxred.Palm(rule, "signs"), iterations=30)
    assert result.model.A.min() >= 0
    assert error(sampled, result.model) < 0.8 * result.initial_relative_h2_error


def test_whatever_assumes_continuous_time_refuses(sampled, tmp_path):
    result = jaxred.reduce(sampled, iterations=1)
    for call in (
        lambda: jaxred.reduce(sampled, method="ralm"),
        lambda: jaxred.reduce(sampled, exact=True, method="palm"),
        lambda: jaxred.audit_lipschitz(jaxred.prepare(sampled)),
        lambda: jaxred.save(result, tmp_path / "net.cir"),
        lambda: jaxred.simulate(result, [0, 0.7], 1),
    ):
        with pytest.raises(jaxred.InputError, match=r"(continuous|discrete) time"):
            call()


def test_simulation_files_and_plots_keep_the_sampling_time(sampled, tmp_path):
    result, u = jaxred.reduce(sampled, iterations=9), np.random.default_rng(0).random((9, 2))
    times, expected = scipy.signal.dlsim(jaxred.to_scipy(result), u)[:2]
    assert times[1] == 0.5
    assert_close(jaxred.simulate(result, times, u), expected, 1e-12)
    traced = jax.jit(lambda x: jaxred.simulate(x, times, u, dt=0.5))(result.model)
    assert_close(traced, expected, 1e-12)
    for suffix in (".mat", ".npz", ".mtx", ".graphml"):
        jaxred.save(result, tmp_path / f"out{suffix}")
        assert jaxred.read_system(tmp_path / f"out{suffix}").dt == 0.5
    assert scipy.io.loadmat(tmp_path / "out.mat", spmatrix=False)["Ts"] == 0.5
    times, drawn = jaxred.plots.step_response(result, input=0).lines[0].get_data()
    steps = np.cumsum(impulse(dense(sampled))[:, 0, 0])
    assert_close(drawn[times > 0], steps[(times[times > 0] / 0.5).round().astype(int) - 1], 1e-6)
    jaxred.write_report(result, tmp_path / "report.html")


@pytest.mark.parametrize("name", ["scipy", "control", "pymor"])
def test_the_three_libraries(sampled, name):
    pytest.importorskip(name)
    returned = getattr(jaxred, f"from_{name}")(getattr(jaxred, f"to_{name}")(sampled))
    assert returned.dt == 0.5
    assert_close(dense(returned), dense(sampled), 0)


def test_a_default_of_python_control_does_not_change_the_time(system, monkeypatch):
    control = pytest.importorskip("control")
    monkeypatch.setitem(control.config.defaults, "control.default_dt", 0.1)
    assert jaxred.to_control(system).dt == 0
