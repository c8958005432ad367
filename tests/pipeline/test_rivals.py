import os
import signal

import numpy as np
import pytest

import jaxred
from jaxred.pipeline.assembly import SystemTask
from jaxred.pipeline.fitting import Fitter
from jaxred.pipeline.options import Options
from jaxred.start.labels import partition_from
from tests.support import assert_feasible, frequency_error, random_system

# With all the ports in one cluster, the response has rank one.
CRAMPED = np.array([0, 1, 1, 1, 0, 2, 0, 2, 3, 3, 3, 0])


def race(system, partitions, progress=None):
    task = SystemTask.of(system, Options(method=jaxred.GaussNewton()).settled())
    parts = (task.numbering.inward(partition_from(x, system)) for x in partitions)
    trials = (task.trial(x, x.model) for x in map(task.model_class.aggregate, parts))
    return Fitter(jaxred.GaussNewton(), 300, progress)(trials).result


@pytest.mark.parametrize("step", [1, -1])
def test_the_better_partition_wins_from_either_place(system, step):
    result = race(system, [CRAMPED, system.clusters][::step])
    assert result.clusters.tolist() == system.clusters.tolist()
    assert result.relative_h2_error == pytest.approx(
        frequency_error(system, result.model), rel=0.01
    )


@pytest.mark.skipif(os.name != "posix", reason="sends itself a POSIX signal")
def test_ctrl_c_in_a_later_trial_keeps_the_earlier_model(system, usual_signals):
    finished = []

    def progress(done, limit, error):
        if finished:
            signal.raise_signal(signal.SIGINT)
        elif done == limit:
            finished.append(error)

    result = race(system, [system.clusters, CRAMPED], progress)
    assert result.status == jaxred.Status.INTERRUPTED
    assert result.relative_h2_error == pytest.approx(finished[0], rel=0.01)
    assert_feasible(result.model, result.pattern)


def test_one_rival_sets_the_ports_apart():
    n = 200
    W = np.eye(n, k=1) + np.eye(n, k=-1)
    A = W - np.diag(W.sum(1) + 1e-4)
    system = jaxred.System(A, np.eye(n)[:, [98, 101]], np.eye(n)[[40, 160]])
    starts = SystemTask.of(system, Options().settled()).starts
    states = [start.partition.states for start, _ in starts.of_order(9)]
    assert [x[98] != x[101] for x in states[:2]] == [False, True]


@pytest.mark.parametrize(("method", "raced"), [("gauss-newton", True), ("palm", False)])
def test_only_the_default_method_races(method, raced):
    limits = set()
    jaxred.reduce(
        random_system(3, 40),
        order=4,
        method=method,
        iterations=300,
        progress=lambda done, limit, error: limits.add(limit),
    )
    assert (min(limits) < 300) == raced
