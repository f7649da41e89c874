"""Smoothing, forecasts of the readings, draws and the diagnosis."""

import numpy as np
import pandas as pd
import pytest

import unifilter


def exact_smoother(y):
    """The mean and sd of every x of `walk`, by conditioning their joint normal on the readings."""
    t = np.arange(1, len(y) + 1)
    prior = 1 + np.outer(t, t) + 0.3**2 * np.minimum.outer(t, t)
    gain = prior @ np.linalg.inv(prior + 0.5**2 * np.eye(len(y)))
    return gain @ y, np.sqrt((prior - gain @ prior).diagonal())


def test_smoothing_matches_the_exact_smoother(walk, table, tmp_path):
    result = unifilter.run(walk, table, smooth="all", out=tmp_path)
    mean, sd = exact_smoother(table.y.to_numpy())
    smoothed = result.smoothed.state["x"]
    assert result.smoothed.time.tolist() == table.time.tolist()
    assert np.abs((smoothed.mean - mean) / sd).max() < 0.25
    assert smoothed.sd == pytest.approx(sd, rel=0.15)
    assert pd.read_csv(tmp_path / "smoothed.csv")["mean"].to_numpy() == pytest.approx(smoothed.mean)
    assert unifilter.run(walk, table).smoothed is None


def test_a_live_filter_smooths_steps_and_diagnoses(walk, table):
    live = unifilter.Filter(walk, smooth="all")
    for time, y in zip(table.time, table.y, strict=True):
        assert live.step(time, {"y": y}).state == {}
    result = unifilter.run(walk, table, smooth="all")
    assert live.state()["x"].mean == result.state["x"].mean[-1]
    assert np.array_equal(live.smoothed().state["x"].mean, result.smoothed.state["x"].mean)
    assert np.array_equal(live.posterior["trend"], result.posterior["trend"])
    diagnosis, trend = live.diagnose(), result.summary["parameters"]["trend"]
    assert (diagnosis.doubts, diagnosis.unmoved, diagnosis.confounded) == ([], [], [])
    assert diagnosis.monte_carlo_error["trend"] * trend["sd"] == pytest.approx(trend["mc_error"])


@pytest.mark.parametrize("smooth", [-1, 1.5, True, "some"])
def test_a_bad_lag_is_refused(walk, smooth):
    with pytest.raises(unifilter.InputError, match="whole number of cycles"):
        unifilter.Filter(walk, smooth=smooth)


def test_the_readings_forecast_adds_their_noise(walk, table):
    forecast = unifilter.run(walk, table, forecast=3).forecast
    state, readings = forecast.state["x"], forecast.readings["y"]
    assert readings.mean == pytest.approx(state.mean)
    assert readings.sd == pytest.approx(np.hypot(state.sd, 0.5))
    ring = unifilter.run("lorenz96-sakov", overrides={"twin.cycles": 3}, forecast=0.1).forecast
    assert ring.readings["direct"].q95.shape == (2, 40)


def test_the_draws_are_one_chain_of_the_table(walk, table, tmp_path):
    result = unifilter.run(walk, table, out=tmp_path)
    draws, trend = result.posterior["trend"], result.summary["parameters"]["trend"]
    assert draws.shape == (1, result.summary["particles"])
    assert draws[0] == pytest.approx(pd.read_csv(tmp_path / "posterior.csv").trend.to_numpy())
    assert draws.mean() == pytest.approx(trend["mean"], abs=0.1 * trend["sd"])
    assert unifilter.run("lorenz63", overrides={"twin.cycles": 2}).posterior == {}


def test_an_untrusted_run_warns(walk, table):
    table["y"] += 8 * (-1) ** table.time
    with pytest.warns(unifilter.FilterWarning) as caught:
        summary = unifilter.run(walk, table).summary
    assert not summary["trusted"]
    assert summary["doubts"][0] in [str(warning.message) for warning in caught]


def test_joint_draws_come_in_the_groups_of_arviz(walk, table, tmp_path):
    unifilter.run(walk, table, draws=800, forecast=2, out=tmp_path)
    tree = unifilter.to_arviz(tmp_path)
    mean, sd = exact_smoother(table.y.to_numpy())
    paths = tree["posterior"]["x"]
    assert paths.dims == ("chain", "draw", "time")
    assert np.allclose(paths.mean(["chain", "draw"])[:-2], mean, atol=0.15 * sd.max())
    assert tree["log_likelihood"]["readings"].shape == (1, 800, len(table))
    assert tree["predictions"]["y_reading"].shape == (1, 800, 2)
    assert np.array_equal(tree["observed_data"]["readings"], table.y)
    with pytest.raises(unifilter.InputError, match="does not exist"):
        unifilter.to_arviz(tmp_path / "elsewhere")
