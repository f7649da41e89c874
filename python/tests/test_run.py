import datetime
import json
import os
import runpy
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import unifilter


def test_a_dict_and_a_dataframe_give_the_exact_answer(walk, table, assert_exact):
    result = unifilter.run(walk, table)
    assert_exact(result)
    assert result.time.tolist() == table.time.tolist()
    assert result.log_likelihood.sum() == pytest.approx(result.summary["log_likelihood"])
    trend = np.average(result.particles.values["trend"], weights=result.particles.weights)
    assert trend == pytest.approx(result.summary["parameters"]["trend"]["mean"])
    assert result.forecast is None


def test_an_example_gives_what_the_command_writes(tmp_path):
    arguments = ["run", "lorenz96-sparse", "--set", "twin.cycles=5", "--seed", "3", "--json", "--out", tmp_path]
    command = subprocess.run([sys.executable, "-m", "unifilter", *arguments], capture_output=True, check=True)
    result = unifilter.run("lorenz96-sparse", overrides={"twin.cycles": 5}, seed=3)
    assert result.summary["parameters"] == json.loads(command.stdout)["parameters"]
    state, parameters = (pd.read_csv(tmp_path / name) for name in ("state.csv", "parameters.csv"))
    for column in "mean", "sd":
        np.testing.assert_allclose(getattr(result.state["x"], column), state[column].values.reshape(5, 80), rtol=1e-5)
    for column in "mean", "sd", "q05", "q95":
        written = parameters[parameters.parameter == "gamma"][column]
        np.testing.assert_allclose(getattr(result.parameters["gamma"], column), written, rtol=1e-5)


def test_files_and_every_shape_of_table_agree(walk, table, tmp_path):
    table.loc[3, "y"] = np.nan
    (tmp_path / "walk.toml").write_text(unifilter.Experiment(walk).to_toml())
    table.to_csv(tmp_path / "y.csv", index=False)
    long = table.melt("time", var_name="channel").assign(index=None)
    indexed = table.set_index("time")
    expected = unifilter.run(walk, table)
    assert expected.readings.tolist() == [n != 3 for n in range(20)]
    for other in tmp_path / "y.csv", indexed, indexed.y, table.convert_dtypes(), table[::-1], long:
        result = unifilter.run(tmp_path / "walk.toml", other)
        np.testing.assert_array_equal(result.state["x"].mean, expected.state["x"].mean)


def test_dates_go_in_and_come_out(walk, table):
    dates = pd.date_range("2024-02-20 12:00", periods=20, freq="12h")
    walk["time"] = {"start": datetime.date(2024, 2, 20), "unit": "day"}
    result = unifilter.run(walk, pd.Series(table.y.values, dates, name="y"), forecast=datetime.timedelta(days=3))
    assert (result.time == dates).all()
    assert result.forecast.time[-1] == dates[-1] + pd.Timedelta(days=3)
    future, now, trend = result.forecast.state["x"], result.state["x"].mean[-1], result.parameters["trend"].mean[-1]
    assert future.mean[-1] == pytest.approx(now + 3 * trend, abs=0.3)
    assert (future.q05 < future.mean).all() and (future.mean < future.q95).all()


def test_zoned_dates_come_back_in_utc(walk, table):
    table["time"] = pd.date_range("2024-03-20", periods=20, tz="Europe/Paris")
    result = unifilter.run(walk, table, overrides={"time": {"start": table.time[0], "unit": "day"}})
    assert (result.time == table.time.dt.tz_convert(None)).all()


def test_numpy_values_and_awkward_text_reach_the_experiment(walk):
    title = 'a "b" \\ \n β 🦊'
    walk |= {"title": title, "filter": {"members": np.int64(30), "particles": None}}
    walk["model"]["equations"] = "dx[i]/dt = trend"
    walk["state"]["x"] = {"size": 4, "mean": np.arange(4, dtype=np.float32), "sd": 0, "max": np.inf}
    walk["observations"]["channels"] = {"a b.c": {"of": "x[i]", "sd": 1}}
    experiment = unifilter.Experiment(walk)
    assert experiment.title == title
    assert unifilter.Filter(experiment).assimilate(0).state["x"].mean.tolist() == [0, 1, 2, 3]


def test_a_run_without_parameters_can_keep_only_its_last_state():
    whole = unifilter.run("lorenz96-sakov", overrides={"twin.cycles": 6}, method="letkf")
    last = unifilter.run("lorenz96-sakov", overrides={"twin.cycles": 6, "output.state": "last"}, method="letkf")
    assert (last.summary["method"], last.parameters, last.particles.values) == ("letkf", {}, {})
    np.testing.assert_array_equal(last.state["x"].mean, whole.state["x"].mean[-1:])


def test_a_resumed_run_goes_on_with_the_new_rows(walk, table, tmp_path):
    whole = unifilter.run(walk, table, out=tmp_path / "whole")
    unifilter.run(walk, table[:12], out=tmp_path / "parts")
    with pytest.raises(unifilter.InputError):
        unifilter.run(walk, table, out=tmp_path / "parts")
    rest = unifilter.run(walk, table, out=tmp_path / "parts", resume=True)
    np.testing.assert_array_equal(rest.state["x"].mean, whole.state["x"].mean[12:])
    assert (tmp_path / "parts/report.html").read_bytes() == (tmp_path / "whole/report.html").read_bytes()
    with pytest.warns(unifilter.FilterWarning, match="No reading is later"):
        nothing = unifilter.run(walk, table, out=tmp_path / "parts", resume=True)
    assert nothing.time.shape == nothing.state["x"].mean.shape == nothing.parameters["trend"].sd.shape == (0,)
    np.testing.assert_array_equal(nothing.particles.values["trend"], whole.particles.values["trend"])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"overrides": {"filter.membres": 5}}, "Did you mean `members`"),
        ({"overrides": {"state.x.sd": -1}}, "state.x.sd"),
        ({"overrides": {"title": object()}}, "cannot hold"),
        ({"observations": pd.DataFrame({"time": [1, 2], "y": [1, "high"]})}, "high"),
        ({"observations": [1, 2]}, "pandas table"),
        ({"observations": "nowhere.csv"}, "nowhere.csv"),
        ({"backend": "cuda"}, "no backend"),
        ({"seed": -1}, "seed"),
        ({"resume": True}, "resume"),
    ],
)
def test_bad_input_raises(walk, table, arguments, words):
    with pytest.raises(unifilter.InputError, match=words):
        unifilter.run(walk, **{"observations": table, **arguments})


def test_divergence_raises(walk, table):
    with pytest.raises(unifilter.DivergenceError, match="cycle 1"):
        unifilter.run(walk, table, overrides={"model.equations": "dx/dt = trend + exp(1000 + x)"})


def test_a_warning_points_at_the_caller(walk, table):
    table.loc[19, "y"] = 1000
    with pytest.warns(unifilter.FilterWarning) as caught:
        unifilter.run(walk, table)
    assert any("At time 20" in str(warning.message) and warning.filename == __file__ for warning in caught)


@pytest.mark.skipif(sys.platform == "win32", reason="it sends a Unix signal")
def test_another_thread_runs_meanwhile_and_ctrl_c_leaves_a_checkpoint(tmp_path):
    def interrupt():
        rows = tmp_path / "state.csv"
        while not (rows.exists() and rows.stat().st_size > 1000):
            time.sleep(0.01)
        os.kill(os.getpid(), signal.SIGINT)

    # A shell starts a background job with the signal ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=interrupt, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        unifilter.run("lorenz63", overrides={"twin.cycles": 2_000_000, "output.state": "all"}, out=tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["status"] == "stopped"
    more = {"twin.cycles": summary["cycles"] + 3, "output.state": "all"}
    assert len(unifilter.run("lorenz63", overrides=more, out=tmp_path, resume=True).time) == 3


def test_the_example_draws_its_plot(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    runpy.run_path(Path(__file__).parent.parent / "examples/epidemic.py")
    assert capsys.readouterr().out.startswith("beta = 0.")
    assert (tmp_path / "epidemic.png").stat().st_size > 10_000
