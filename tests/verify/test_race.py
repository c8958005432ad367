import csv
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
    small = dataclasses.replace(race, methods=("a", "b"), f=f, error=f, solves=cost, seconds=cost)
    ratios, shares = small.profile("solves")
    assert (ratios.tolist(), shares.tolist()) == ([1, 3], [[0.5, 0.5], [0.5, 1]])
    assert small.band("plate", "a", "solves")[1][:, 1].tolist() == [3, 5, 7]


def test_the_plots_draw_each_method(race):
    for ax in (jaxred.plots.race_bands(race), jaxred.plots.performance_profile(race, by="solves")):
        assert [line.get_label() for line in ax.lines] == list(METHODS)


def test_it_prints_as_a_table_of_quartiles(race):
    header, *rows, _ = str(race).splitlines()
    assert header.split()[:6] == ["problem", "method", "starts", "error", "solves", "seconds"]
    low, middle, high = np.percentile(race.error[0, 1, :, -1], [25, 50, 75])
    assert rows[1].split()[:3] == ["plate", "adaptive", "3"]
    assert f"{middle:.4g} [{low:.4g}, {high:.4g}]" in rows[1]
    assert float(rows[1].split()[-1]) == pytest.approx(race.compile_seconds[0, 1], rel=0.01)


def test_it_is_saved_whole_and_as_a_table(race, tmp_path):
    named = dataclasses.replace(race, methods=("=1+1", 'a, "b"', "Köln"))
    named.save(tmp_path / "race.npz")
    np.testing.assert_equal(vars(jaxred.Race.load(tmp_path / "race.npz")), vars(named))
    named.save(tmp_path / "race.csv")
    with open(tmp_path / "race.csv", encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [*dict.fromkeys(x["method"] for x in rows)] == ["'=1+1", 'a, "b"', "Köln"]
    errors = [float(x["error"]) for x in rows if (x["method"], x["start"]) == ('a, "b"', "2")]
    assert errors == race.error[0, 1, 2].tolist()
    with pytest.raises(jaxred.InputError, match="not a race"):
        jaxred.Race.load(tmp_path / "race.csv")


def test_an_interrupted_race_keeps_its_runs(plate, race, tmp_path):
    def stop(done, total):
        if (done, total) == (4, 9):
            raise KeyboardInterrupt

    path = tmp_path / "race.npz"
    part = jaxred.race({"plate": plate}, METHODS, 3, iterations=60, progress=stop, save_to=path)
    assert part.finished[0].sum(1).tolist() == [2, 1, 1]
    np.testing.assert_array_equal(part.f[part.finished], race.f[part.finished])
    np.testing.assert_equal(vars(jaxred.Race.load(path)), vars(part))
    assert "Interrupted after 4 of 9 runs" in str(part)
    assert np.isfinite(part.band("plate", "search")[1]).all()
    assert part.profile("solves")[1].max() == 1


def test_it_shows_progress_and_refuses_a_bad_file_first(plate, capsys, tmp_path):
    with pytest.raises(jaxred.InputError, match=r"\.npz or \.csv"):
        jaxred.race(plate, METHODS, save_to=tmp_path / "race.txt")
    jaxred.race(plate, METHODS, iterations=1, progress=False)
    assert capsys.readouterr().err == ""
    jaxred.race(plate, METHODS, iterations=1)
    assert "3/3" in capsys.readouterr().err
