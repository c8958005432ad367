import jax
import numpy as np
import pytest

import jaxred
from jaxred.losses import H2, LeastSquares, Step
from tests.support import dense, kronecker_f

WINDOW = (0.1, 100)


def test_a_sum_has_its_weights_in_its_value_and_in_its_residuals(system, problem):
    def drift(model):
        return model.A - problem.start.A

    loss = problem.with_loss(3 * H2() + 0.25 * LeastSquares(drift)).loss
    values, squares = [], []
    for seed in range(2):
        model = problem.random_start(jax.random.key(seed), 0.3)
        values.append(3 * kronecker_f(dense(system), model) + (drift(model) ** 2).sum() / 8)
        squares.append((loss.residuals(model) ** 2).sum() / 2)
        assert float(loss(model)) == pytest.approx(float(values[-1]), rel=1e-9)
    assert np.diff(squares) == pytest.approx(np.diff(values), rel=1e-4)


def test_the_weights_of_a_sum_move_the_fit(system):
    light, heavy = (
        jaxred.reduce(system, loss=H2() + w * Step(WINDOW), iterations=40) for w in (1e-3, 1e4)
    )
    assert light.relative_h2_error < 0.9 * heavy.relative_h2_error
    assert heavy.steady_state_error < 0.5 * light.steady_state_error


def test_tracking_keeps_the_loss_that_was_asked_for(system):
    problem = jaxred.prepare(system, loss=Step(WINDOW), track_states=1e-9)
    alone = jaxred.prepare(system, loss=Step(WINDOW))
    tracked, plain = (float(x.loss(problem.start)) for x in (problem, alone))
    assert tracked == pytest.approx(plain, rel=1e-6)
