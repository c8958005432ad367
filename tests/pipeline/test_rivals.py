import os
import signal

import numpy as np
import pytest

import jaxred
from jaxred.losses import H2
from jaxred.pipeline.fitting import Fitter
from jaxred.pipeline.goals import OneLoss
from jaxred.pipeline.kinds.plain import SystemTask
from jaxred.pipeline.options import Options
from jaxred.pipeline.road import Road
from jaxred.start.labels import partition_from
from tests.support import assert_feasible, frequency_error, random_system

# With all the ports in one cluster, the response has rank one.
CRAMPED = np.array([0, 1, 1, 1, 0, 2, 0, 2, 3, 3, 3, 0])


def race(system, partitions, progress=None):
    class GivenRivals(SystemTask):
        def rivals(self, order, goal):
            for labels in partitions:
                start = self.model_class.aggregate(
                    self.numbering.inward(partition_from(labels, system))
                )
                yield self.rival(start, start.model)

    options = Options(method=jaxred.GaussNewton(), loss="h2").settled()
    road = Road(GivenRivals(system, options), options, Fitter(options.method, 300, progress))
    return road.result(road(None))


@pytest.mark.parametrize("step", [1, -1])
def test_the_better_partition_wins_from_either_place(system, step):
    result = race(system, [CRAMPED, system.clusters][::step])
    assert result.clusters.tolist() == system.clusters.tolist()
    assert result.relative_h2_error == pytest.approx(
        frequency_error(system, result.model), rel=0.01
    )


@pytest.mark.skipif(os.name != "posix", reason="sends itself a POSIX signal")
def test_ctrl_c_in_a_later_trial_keeps_the_earlier_model(system, usual_signals):
    first_errors, first_length = [], 300 // 8

    def progress(done, limit, error):
        if done <= first_length:
            first_errors.append(error)
        elif done == first_length + 1:
            signal.raise_signal(signal.SIGINT)

    result = race(system, [system.clusters, CRAMPED], progress)
    assert result.status == jaxred.Status.INTERRUPTED
    assert result.relative_h2_error == pytest.approx(first_errors[-1], rel=0.01)
    assert_feasible(result.model, result.pattern)


def test_one_rival_sets_the_ports_apart():
    n = 200
    W = np.eye(n, k=1) + np.eye(n, k=-1)
    A = W - np.diag(W.sum(1) + 1e-4)
    system = jaxred.System(A, np.eye(n)[:, [98, 101]], np.eye(n)[[40, 160]])
    rivals = SystemTask(system, Options().settled()).rivals(9, OneLoss(H2()))
    states = [rival.start.partition.states for rival in rivals]
    assert [x[98] != x[101] for x in states[:2]] == [False, True]


@pytest.mark.parametrize(("method", "raced"), [("gauss-newton", True), ("palm", False)])
def test_only_the_default_method_races(method, raced):
    counts = []
    result = jaxred.reduce(
        random_system(3, 40),
        order=4,
        method=method,
        loss="h2",
        iterations=300,
        progress=lambda done, limit, error: counts.append(done),
    )
    assert (counts[-1] > result.iterations) == raced
