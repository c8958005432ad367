import dataclasses

import numpy as np
import pytest

import jaxred

METHODS = {
    "search": jaxred.Palm("backtracking", "signs"),
    "adaptive": jaxred.Palm("adaptive", "signs"),
    "newton": "gauss-newton",
}


@pytest.fixture(scope="module")
def race(plate):
    return jaxred.race({"plate": plate}, METHODS, 3, iterations=60)


def test_it_records_what_solve_finds_and_what_that_cost(plate, race):
    run = jaxred.solve(plate, METHODS["search"], iterations=60)
    np.testing.assert_allclose(race.f[0, 0, 0], run.history.f, rtol=1e-6)
    np.testing.assert_array_equal(race.solves[0, 0, 0], run.history.solves)
    assert len(np.unique(race.f[0, :, :, 0].round(12))) == 3
    for cost in (race.solves, race.seconds):
        assert ((np.diff(cost) > 0) == (np.diff(race.iterations) > 0)).all()


def test_the_adaptive_rule_keeps_up_for_fewer_solves(race):
    (search, adaptive, _), solves = np.median(race.error[0, ..., -1], 1), race.solves[0, :, 0, -1]
    assert adaptive < 2 * search
    assert solves[1] < 0.7 * solves[0]


def test_the_profile_of_a_race_worked_by_hand(race):
    f = np.array([[[[9.0, 1, 1], [9, 9, 9]], [[9, 5, 1], [9, 2, 2]]]])
    cost = np.broadcast_to([0, 10, 30], f.shape)
    small = dataclasses.replace(race, methods=("a", "b"), f=f, error=f, solves=cost)
    ratios, shares = small.profile("solves")
    assert (ratios.tolist(), shares.tolist()) == ([1, 3], [[0.5, 0.5], [0.5, 1]])
    assert small.band("plate", "a", "solves")[1][:, 1].tolist() == [3, 5, 7]


def test_the_plots_draw_each_method(race):
    for ax in (jaxred.plots.race_bands(race), jaxred.plots.performance_profile(race, by="solves")):
        assert [line.get_label() for line in ax.lines] == list(METHODS)
