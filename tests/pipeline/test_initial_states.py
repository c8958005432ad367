import numpy as np
import pytest
import scipy.io
import scipy.linalg as la

import jaxred
from tests import support

TIMES = np.linspace(0, 6, 25)


def started(system, x0):
    return jaxred.System(system.A, system.B, system.C, x0=x0, dt=system.dt)


def free(system, x0):
    A = system.A.toarray()
    if system.dt:
        return np.array([system.C @ np.linalg.matrix_power(A, k) @ x0 for k in range(25)])
    return np.array([system.C @ la.expm(A * t) @ x0 for t in TIMES])


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("unit", [1e-6, 1e5])
def test_the_fit_covers_states_of_any_sign_and_size(tmp_path, unit, discrete):
    system = support.random_system(3, 30)
    system = support.discretised(system) if discrete else system
    X0 = unit * np.c_[np.arange(30) % 7 == 0, np.cos(np.arange(30))]
    result = jaxred.reduce(started(system, X0), order=14, iterations=60)
    jaxred.save(result, tmp_path / "a.mat")
    result, times = jaxred.load(tmp_path / "a.mat"), 0.5 * np.arange(25) if discrete else TIMES
    assert result.x0.shape == (14, 2)
    assert result.x0_error < 0.05
    for k, x0 in enumerate(X0.T):
        found = jaxred.simulate(result, times, 0, x0=result.x0[:, k])
        support.assert_close(found, free(system, x0), 0.05)
    if not discrete:
        true = support.frequency_error(system, result.model)
        assert result.relative_h2_error == pytest.approx(true, rel=0.01)


def test_a_large_system_is_simulated_from_a_state():
    system, x0 = jaxred.example("heat:17"), np.cos(np.arange(289))
    found = jaxred.simulate(system, TIMES, 1, x0=x0) - jaxred.simulate(system, TIMES, 1)
    support.assert_close(found, free(system, x0), 1e-6)


def test_a_zero_state_changes_nothing(system):
    given, plain = (
        jaxred.reduce(x, order=4, iterations=9) for x in (started(system, np.zeros(12)), system)
    )
    support.assert_close(given.model, plain.model, 1e-12)
    assert given.x0.tolist() == [[0.0]] * 4


def test_a_run_with_a_state_resumes(system):
    first = jaxred.reduce(system := started(system, np.arange(12)), order=5, iterations=9)
    again = jaxred.reduce(system, start=first, iterations=0)
    support.assert_close(
        jaxred.simulate(again, TIMES, 1, x0=again.x0),
        jaxred.simulate(first, TIMES, 1, x0=first.x0),
        1e-3,
    )


def test_a_file_gives_its_state_or_says_why_not(system, tmp_path):
    path, matrices = tmp_path / "a.mat", support.dense(system)._asdict()
    scipy.io.savemat(path, matrices | {"x0": np.arange(12)})
    assert jaxred.read_system(path).x0.ravel().tolist() == [*range(12)]
    scipy.io.savemat(path, matrices | {"x0": np.arange(5)})
    with pytest.raises(jaxred.InputError, match="x0 must have 12 rows"):
        jaxred.read_system(path)


def test_the_peak_gain_error_is_met_by_the_worst_input(system):
    result, times = jaxred.reduce(system, iterations=20), np.linspace(0, 80, 8001)
    full, model = support.dense(system), result.model
    impulses = [
        jaxred.simulate(full, times, 0, x0=full.B[:, k])
        - jaxred.simulate(model, times, 0, x0=model.B[:, k])
        for k in range(2)
    ]
    reached = []
    for output in range(2):
        worst = np.sign(np.array(impulses)[:, ::-1, output].T)
        reached.append(
            (jaxred.simulate(full, times, worst) - jaxred.simulate(model, times, worst))[-1, output]
        )
    assert max(reached) == pytest.approx(result.peak_gain_error, rel=0.02)


def test_a_kron_start_keeps_only_the_nodes_that_are_named():
    plate = jaxred.example("heat:6")
    system = jaxred.System(plate.A, plate.B, plate.C, x0=np.ones(36))
    result = jaxred.reduce(system, keep=[14, 21], loss="h2", iterations=60)
    assert result.kept_nodes.tolist() == [0, 14, 21, 35]
    assert result.x0_error < 0.1
