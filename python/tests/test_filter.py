import datetime
import pickle

import numpy as np
import pandas as pd
import pytest

import unifilter

FIELD = {
    "model": {"equations": "du[i]/dt = 0", "dt": 1},
    "state": {"u": {"size": 5, "mean": 0, "sd": 1}},
    "observations": {"channels": {"y": {"of": "u[i]", "sd": 0.01}}},
}


def test_stepping_gives_what_a_whole_run_does(walk, table):
    whole, stepped = unifilter.run(walk, table, seed=5), unifilter.Filter(walk, seed=5)
    for n, (time, row) in enumerate(table.set_index("time").iterrows()):
        estimate = stepped.assimilate(time, row)
        stepped.forecast(time + 2)
        assert (estimate.time, estimate.readings) == (time, 1)
        assert (estimate.state["x"].mean, estimate.state["x"].sd) == (whole.state["x"].mean[n], whole.state["x"].sd[n])
        assert estimate.parameters["trend"].q95 == whole.parameters["trend"].q95[n]
    np.testing.assert_array_equal(stepped.particles.values["trend"], whole.particles.values["trend"])


@pytest.mark.parametrize(
    "readings",
    [
        {1: 2.0, 4: -1.0},
        pd.Series([-1.0, 2.0], [4, 1]),
        pd.Series([None, 2, None, None, -1], dtype="Float64"),
        [None, 2, pd.NA, np.nan, -1],
        np.ma.masked_equal([9, 2, 9, 9, -1], 9),
    ],
)
def test_each_way_to_give_a_fields_readings(readings):
    estimate = unifilter.Filter(FIELD).assimilate(1, {"y": readings})
    assert estimate.readings == 2
    np.testing.assert_allclose(estimate.state["u"].mean[[1, 4]], [2, -1], atol=0.05)


def test_a_reading_can_bring_its_own_sd():
    estimate = unifilter.Filter(FIELD).assimilate(1, {"y": {0: 1, 3: 1}}, sd={"y": {3: 0.2}})
    np.testing.assert_allclose(estimate.state["u"].sd[[0, 3]], [0.01, 0.2], rtol=0.3)


def test_dates_and_known_inputs():
    tank = unifilter.Filter(
        {
            "model": {"equations": "dlevel/dt = rain", "inputs": ["rain"], "dt": 1},
            "state": {"level": {"mean": 0, "sd": 0}},
            "time": {"start": "2024-01-01", "unit": "day"},
        }
    )
    tank.assimilate(datetime.date(2024, 1, 1), inputs={"rain": 2})
    estimate = tank.assimilate(pd.Timestamp("2024-01-02 12:00"), inputs={"rain": 1})
    assert estimate.time == np.datetime64("2024-01-02T12")
    assert estimate.state["level"].mean == pytest.approx(3, abs=1e-3)
    forecast = tank.forecast(["2024-01-03", np.datetime64("2024-01-04T00:00:00.000000000"), 4])
    assert (forecast.time == pd.date_range("2024-01-03", periods=3)).all()
    np.testing.assert_allclose(forecast.state["level"].mean, [3.5, 4.5, 5.5], atol=1e-3)


@pytest.mark.parametrize(
    ("time", "readings", "words"),
    [
        (-1, {}, "in order"),
        ("soon", {}, "soon"),
        (1, {"Y": {0: 1}}, "Did you mean `y`"),
        (1, {"y": 1}, "needs an index"),
        (1, {"y": [1, 2]}, "each of its 5 cells"),
        (1, {"y": {5: 1}}, "no index 5"),
        (1, {"y": {-1: 1}}, "whole numbers"),
        (1, {"y": {0: "high"}}, "numbers"),
        (1, {"y": {0: np.inf}}, "not finite"),
    ],
)
def test_a_bad_batch_leaves_the_filter_as_it_was(time, readings, words):
    tried, fresh = unifilter.Filter(FIELD), unifilter.Filter(FIELD)
    with pytest.raises(unifilter.InputError, match=words):
        tried.assimilate(time, readings)
    np.testing.assert_array_equal(*(each.assimilate(1, {"y": {0: 1}}).state["u"].mean for each in (tried, fresh)))


def test_text_with_a_limit_is_a_censored_reading():
    """x is standard normal, and is read with almost no noise: below 0 its mean is -sqrt(2 / pi)."""
    experiment = {
        "model": {"equations": "next x = x"},
        "state": {"x": {"mean": 0, "sd": 1}},
        "observations": {"channels": {"x": {"sd": 0.01}}},
    }
    for text, side in [("<0", -1), (" > 0", 1)]:
        estimate = unifilter.Filter(experiment).assimilate(1, {"x": text})
        assert estimate.state["x"].mean == pytest.approx(side * np.sqrt(2 / np.pi), abs=0.06)
        assert estimate.log_likelihood == pytest.approx(np.log(0.5), abs=0.06)
    with pytest.raises(unifilter.InputError, match="must be given numbers"):
        unifilter.Filter(experiment).assimilate(1, {"x": "<limit"})


def test_events_inputs_and_subjects_are_plain_data():
    days = pd.to_datetime(["2024-03-01", "2024-03-03"])
    experiment = {
        "model": {"equations": "dx/dt = rain", "dt": 0.5},
        "state": {"x": {"mean": 0, "sd": 0}},
        "time": {"start": "2024-03-01", "unit": "day"},
        "inputs": {"rain": {"times": days, "values": np.array([0, 4]), "interpolate": True}},
        "events": [{"at": datetime.date(2024, 3, 2), "subjects": ["b"], "add": {"x": 10}}],
        "observations": {"subject": "who", "channels": {"x": {"sd": 1}}},
    }
    result = unifilter.run(experiment, pd.DataFrame({"who": ["a", "b"], "time": days[1], "x": [4.0, 14.0]}))
    assert [result.state[f"x[{who}]"].mean[-1] for who in "ab"] == pytest.approx([4, 14], abs=1e-3)


def test_stations_are_keyed_by_their_coordinates():
    plane = {
        "model": {"equations": "du[i, j]/dt = 0", "dt": 1},
        "grid": {"x": {"size": 3, "start": -10, "spacing": 10}, "y": {"size": 2}},
        "state": {"u": {"dims": ["x", "y"], "mean": 0, "sd": 1}},
        "observations": {"channels": {"gauge": {"of": "u[i, j]", "sd": 5}}},
    }
    frame = pd.DataFrame({"x": [-5, 10], "y": [1, 0], "value": [2, -1]})
    for readings in [{(-5, 1): 2, (10, 0): -1}, frame.set_index(["x", "y"])["value"]]:
        mean = unifilter.Filter(plane).assimilate(1, {"gauge": readings}, sd={"gauge": 0.01}).state["u"].mean
        np.testing.assert_allclose([mean[:2, 1].mean(), mean[2, 0]], [2, -1], atol=0.15)
    for readings, words in [({(1,): 2}, "each of"), ({(0, 1): 2, 3: 1}, "keys"), ({(0, 1): "<2"}, "censored")]:
        with pytest.raises(unifilter.InputError, match=words):
            unifilter.Filter(plane).assimilate(1, {"gauge": readings})


def test_the_users_members_come_back_updated():
    members = np.random.default_rng(0).normal(10, 2, (30, 5))
    live = unifilter.Filter(FIELD, ensemble={"u": members})
    np.testing.assert_allclose(live.ensemble()["u"], members, rtol=1e-6)
    state = live.assimilate(1, {"y": np.full(5, 11.0)}).state["u"]
    np.testing.assert_allclose(state.mean, 11, atol=0.01)
    np.testing.assert_allclose(live.ensemble()["u"].std(0, ddof=1), state.sd, rtol=1e-3)
    with pytest.raises(unifilter.InputError, match=r"shape \(5, 30\); give \(members, 5\)"):
        unifilter.Filter(FIELD, ensemble={"u": members.T})


def halve(step):
    return {"u": step.state["u"] / 2}


def test_a_pickled_filter_goes_on_as_the_live_one(walk, table):
    coded = unifilter.Experiment(FIELD | {"model": {"dt": 1}}, model=halve)
    for experiment, y in [(unifilter.Experiment(walk, table), 1.0), (coded, np.ones(5))]:
        live = unifilter.Filter(experiment, seed=3, smooth=2)
        live.assimilate(1, {"y": y})
        copy = pickle.loads(pickle.dumps(live))
        assert repr(copy.assimilate(2, {"y": y})) == repr(live.assimilate(2, {"y": y}))
        assert repr(copy.smoothed()) == repr(live.smoothed())
