"""With no loss given, no error is left large."""

import os
import signal

import numpy as np
import pytest

import jaxred
from jaxred import System
from jaxred.pipeline.fitting import Fitter
from jaxred.pipeline.kinds.choice import with_task
from jaxred.pipeline.options import Options
from jaxred.pipeline.road import Road
from jaxred.report.verdict import verdict
from tests import support
from tests.support import chain, dense


def rod(unit=1.0):
    """Its far end fills slowly, and has next to no share in the H2 norm."""
    A, B, _ = chain(30)
    A[-1, -1] = -1.001
    return System(A, B, np.eye(30)[[0, -1]] * [[1], [unit]])


def three_errors(system, result):
    times, full = np.geomspace(*result.window, 80), dense(system)
    y, own = (x.C @ support.step_states(x, times) for x in (full, result.model))
    G, Gr = (x.C @ np.linalg.solve(-x.A, x.B) for x in (full, result.model))
    step = (abs(own - y) / np.where([[1], [0]], y, y[-1])).max()
    return support.frequency_error(system, result.model), step, abs(Gr / G - 1).max()


def test_the_largest_error_is_lowered_in_any_unit_of_an_output():
    plain = jaxred.reduce(rod(1e-9), order=4, loss="h2", iterations=150)
    assert max(three_errors(rod(1e-9), plain)) > 0.5
    worst = []
    for system in (rod(), rod(1e-9)):
        result = jaxred.reduce(system, order=4, iterations=150)
        errors = three_errors(system, result)
        reported = result.relative_h2_error, result.step_error, result.steady_state_error
        assert reported == pytest.approx(errors, rel=0.03)
        assert result.loss == "levelled" and "--loss h2" in result.notes[-1]
        worst.append(max(errors))
    assert worst[0] == pytest.approx(worst[1], rel=0.1)
    assert max(worst) < 0.1


def test_a_good_h2_fit_is_returned_at_no_more_cost():
    counts = {None: [], "h2": []}
    default, plain = (
        jaxred.reduce(jaxred.example("heat:8"), loss=loss, progress=lambda k, *_, x=x: x.append(k))
        for loss, x in counts.items()
    )
    support.assert_close(default.model, plain.model, 0)
    assert (default.loss, counts[None][-1]) == ("h2", counts["h2"][-1])


def test_a_target_applies_to_all_three_errors():
    result = jaxred.reduce(rod(), target_error=0.05, iterations=80)
    assert result.status.success
    assert max(three_errors(rod(), result)) <= 0.05


def test_progress_counts_on_and_ends_at_the_error_that_is_lowered():
    calls = []
    result = jaxred.reduce(
        rod(), order=4, iterations=300, progress=lambda *call: calls.append(call)
    )
    done, limit, error = np.transpose(calls)
    assert (np.diff(done) > 0).all() and (done <= limit).all()
    assert error[-1] == pytest.approx(max(result.errors.values()), rel=0.02)


@pytest.mark.skipif(os.name != "posix", reason="sends itself a POSIX signal")
def test_ctrl_c_in_the_search_for_an_order_is_told(usual_signals, monkeypatch):
    ends = []

    def progress(done, limit, error):
        """The first order meets the target, and the signal comes as the next one begins."""
        ends.append(limit)
        if limit > ends[0] and ends.count(limit) == 1:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr("jaxred.pipeline.order_search._first_guess", lambda *_: (1, 6))
    result = jaxred.reduce(rod(), target_error=0.05, loss="h2", iterations=20, progress=progress)
    assert result.status == jaxred.Status.INTERRUPTED
    assert "The search was interrupted" in result.notes[-1]
    assert verdict(result).startswith("Interrupted.")


@pytest.mark.parametrize("kind", ["plain", "shifted", "discrete", "started", "tracked"])
def test_the_derivatives_of_every_case(system, kind):
    options = {"shifted": {"shift": 0.2}, "tracked": {"track_states": True}}.get(kind, {})
    given = {
        "discrete": support.discretised(system),
        "started": System(*dense(system), x0=np.arange(12.0) - 3),
    }.get(kind, system)
    options |= {"shift": 0.1} if kind == "discrete" else {}
    options = Options(order=4, method=jaxred.GaussNewton(), loss="levelled", **options).settled()
    road = with_task(given, options, lambda x: Road(x, options, Fitter(options.method, 1, None)))
    trial = road.first_trial(4)
    assert len(trial.bound) == 3 + (kind in ("started", "tracked"))
    support.assert_derivatives(trial.problem)


def test_a_fit_ends_when_more_work_would_not_show():
    stack, options = jaxred.example("stack:6"), {"order": 8, "loss": "step"}
    watched, told = (jaxred.reduce(stack, iterations=x, **options) for x in (None, 400))
    assert watched.status == jaxred.Status.CONVERGED
    assert watched.iterations < 200 < told.iterations
    assert watched.step_error < 1.2 * told.step_error


def test_an_h2_fit_that_will_not_be_used_is_cut_short(monkeypatch):
    def iterations(hopeless):
        monkeypatch.setattr("jaxred.pipeline.road._HOPELESS", hopeless)
        counts = []
        result = jaxred.reduce(rod(), np.arange(30) // 10, progress=lambda k, *_: counts.append(k))
        assert result.loss == "levelled"
        return counts[-1]

    assert iterations(1.0) < iterations(np.inf) / 2
