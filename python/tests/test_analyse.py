import re
import signal
import subprocess
import tempfile
import threading
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import unifilter


def ensemble():
    rng = np.random.default_rng(1)
    level = rng.standard_normal(30)
    heat = 280 + level[:, None, None] + 0.3 * rng.standard_normal((30, 4, 6))
    heat[:, 0, 0] = np.nan
    return xr.Dataset(
        {
            "heat": (("member", "lat", "lon"), heat, {"units": "K"}),
            "level": ("member", level),
            "basin": (("lat", "lon"), np.arange(24).reshape(4, 6)),
        },
        {
            "member": [f"é{n}" for n in range(30)],
            "lat": ("lat", [30, 20, 10, 0], {"units": "degrees_north"}),
            "lon": ("lon", np.arange(0, 360, 60), {"units": "degrees_east"}),
            "time": np.datetime64("2024-01-31T06:00"),
        },
        {"history": "made up"},
    )


READINGS = pd.DataFrame({"variable": ["heat"], "lat": [10], "lon": [-30], "value": [281.0], "sd": [0.5]})


def test_a_dataset_gets_the_kalman_update():
    prior = ensemble()
    result = unifilter.analyse(prior, READINGS, overrides={"filter.localization": "none", "filter.inflation": 1})
    predicted = prior.heat.sel(lat=10, lon=[300, 0], drop=True).mean("lon")
    for name in ["heat", "level"]:
        gain = xr.cov(prior[name], predicted, "member") / (predicted.var(ddof=1) + 0.25)
        exact = prior[name].mean("member") + gain * (281 - predicted.mean())
        xr.testing.assert_allclose(result.ensemble[name].mean("member"), exact)
    xr.testing.assert_identical(prior, ensemble())
    xr.testing.assert_identical(result.ensemble.drop_vars(["heat", "level"]), prior.drop_vars(["heat", "level"]))
    assert result.readings.used.all()
    assert result.readings.prior[0] == pytest.approx(float(predicted.mean()))


def test_a_mistake_names_its_row():
    with pytest.raises(unifilter.InputError, match=r"^observations, line 2.*Did you mean `heat`"):
        unifilter.analyse(ensemble(), READINGS.assign(variable="haet"))


def test_netcdf4_comes_back_whole(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    packed = {"dtype": "int16", "scale_factor": 0.001, "add_offset": 280.0, "_FillValue": -1, "zlib": True}
    ensemble().to_netcdf("prior.nc", encoding={"heat": packed}, unlimited_dims=["member"])
    READINGS.to_csv("readings.csv", index=False)
    subprocess.run(["unifilter", "analyse", "prior.nc", "--obs", "readings.csv", "--out", "out"], check=True)
    prior, posterior = xr.load_dataset("prior.nc"), xr.load_dataset("out/prior.nc")
    xr.testing.assert_identical(posterior.drop_vars(["heat", "level"]), prior.drop_vars(["heat", "level"]))
    xr.testing.assert_allclose(posterior, unifilter.analyse(prior, READINGS).ensemble, rtol=0, atol=0.001)
    with netCDF4.Dataset("out/prior.nc") as file:
        assert file["heat"].dtype == np.int16
        assert file.dimensions["member"].isunlimited()


def test_each_flag_is_an_argument_and_no_file_is_made(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "none"))
    keep = {"observations.repeats": "keep"}
    with pytest.warns(unifilter.FilterWarning, match="too narrow|more than once") as caught:
        first = unifilter.analyse(
            ensemble(), READINGS.loc[[0] * 40].assign(value=290.0), overrides=keep, out=tmp_path / "first"
        )
    assert len(caught) == 2
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "first/ensemble.nc").heat.variable, first.ensemble.heat.variable)
    by_result = unifilter.analyse(ensemble(), READINGS, previous=first, backend="cpu")
    by_folder = unifilter.analyse(ensemble(), READINGS, previous=tmp_path / "first", backend="cpu")
    xr.testing.assert_identical(by_result.ensemble, by_folder.ensemble)
    assert by_result.summary["backend"] == "cpu"
    assert by_result.summary["variables"]["heat"]["inflation"] > 1.02
    with pytest.raises(unifilter.InputError, match="holds no finished analysis"):
        unifilter.analyse(ensemble(), READINGS, previous=tmp_path)


def test_a_mesh_is_known_by_its_coordinates_in_any_memory_order():
    prior = ensemble().drop_vars("basin")
    nodes = prior.stack(node=["lat", "lon"]).reset_index("node").transpose("node", "member")
    nodes["heat"] = nodes.heat.astype(">f4")
    table = READINGS.assign(lon=60)
    settings = {"filter.localization": 3000}
    regular, mesh = (unifilter.analyse(each, table, overrides=settings).ensemble.heat for each in (prior, nodes))
    np.testing.assert_allclose(mesh.T, regular.to_numpy().reshape(30, -1), atol=1e-3)


def test_every_missing_value_is_masked():
    prior = ensemble()
    marked = prior.copy(deep=True)
    marked.heat[:15, 0, 0], marked.heat[15:, 0, 0] = -999, -888
    marked.heat[:, 2, 5] = -888
    marked.heat.attrs["missing_value"] = [-999, -888]
    prior.heat[:, 2, 5] = np.nan
    xr.testing.assert_equal(*(unifilter.analyse(each, READINGS).ensemble for each in (marked, prior)))


def test_each_variable_keeps_its_own_coordinates_and_integers_mask():
    north, east = np.indices((3, 4)).astype(float)
    places = {
        "TLAT": (("y", "x"), north, {"units": "degrees_north"}),
        "TLONG": (("y", "x"), east, {"units": "degrees_east"}),
        "ULAT": (("y", "x"), north + 0.5, {"units": "degrees_north"}),
        "ULONG": (("y", "x"), east + 0.5, {"units": "degrees_east"}),
    }
    members = np.array([-1.0, 0, 1])[:, None, None]
    along = ("member", "y", "x")
    prior = xr.Dataset({"T": (along, members + east), "U": (along, members + east + 0.5)}, places)
    prior["KMT"] = (along, np.broadcast_to(east < 3, (3, 3, 4)).astype("i4"))
    prior.T.encoding["coordinates"], prior.U.encoding["coordinates"] = "TLONG TLAT", "ULONG ULAT"
    table = pd.DataFrame(
        {"variable": ["T", "U", "T"], "latitude": 1, "longitude": [1.2, 1.2, 2.9], "value": 1, "sd": 1}
    )
    with pytest.warns(unifilter.FilterWarning, match="masked"):
        result = unifilter.analyse(prior, table, overrides={"state": {"T": {"mask": "KMT"}}, "filter.update": ["U"]})
    np.testing.assert_allclose(result.readings.prior, [1.2, 1.2, np.nan], atol=1e-3)
    assert list(result.summary["variables"]) == ["U"]
    assert unifilter.analyse(prior, check=True).summary["grids"][1]["placed_by"] == "`ULAT` and `ULONG`"


@pytest.mark.parametrize("kind", ["dates", "cftime", "lengths"])
def test_a_reading_falls_between_two_times(kind):
    if kind == "lengths":
        times = pd.to_timedelta([0, 24, 6], "h")
    else:
        times = xr.date_range("2001-02-28", periods=5, freq="6h", calendar="noleap" if kind == "cftime" else "standard")
        times = times[[0, 4, 1]]
    prior = xr.Dataset({"u": (("member", "step"), [[0.0, 8], [2, 10]])}, {"step": times[:2]})
    table = pd.DataFrame({"variable": "u", "step": times[2:], "value": 3, "sd": 1})
    assert unifilter.analyse(prior, table).readings.prior[0] == pytest.approx(3)


def test_a_curved_simulator_is_fitted_in_passes():
    rng = np.random.default_rng(1)
    times = np.arange(1.0, 6)
    prior = xr.Dataset({"rate": ("member", rng.normal(0.5, 0.25, 200))})
    table = pd.DataFrame({"value": np.exp(-0.2 * times), "sd": 0.01})
    rates = np.linspace(0, 1, 5001)
    misses = (np.exp(-np.outer(rates, times)) - table.value.to_numpy()) / 0.01
    weights = np.exp(-0.5 * (misses**2).sum(1) - 0.5 * ((rates - 0.5) / 0.25) ** 2)
    mean = np.average(rates, weights=weights)
    sd = np.average((rates - mean) ** 2, weights=weights) ** 0.5

    def as_field(member):
        return xr.Dataset({"left": ("t", np.exp(-float(member.rate) * times))}, {"t": times})

    for simulator, readings in [
        (lambda member: as_field(member).left.to_numpy(), table),
        (as_field, table.assign(variable="left", t=times)),
    ]:
        rate = unifilter.iterate(simulator, prior, readings, passes=8).ensemble.rate
        assert abs(rate.mean() - mean) < 0.5 * sd
        assert rate.std(ddof=1) == pytest.approx(sd, rel=0.2)
    with pytest.raises(unifilter.InputError, match="shape"):
        unifilter.analyse(prior, table, predicted=np.ones((200, 5)))


def test_ctrl_c_stops_it(tmp_path):
    rng = np.random.default_rng(1)
    prior = xr.Dataset({"u": (("member", "x"), rng.standard_normal((400, 20_000), np.float32))})
    table = pd.DataFrame({"variable": "u", "x": range(20_000), "value": 0, "sd": 1})
    # A shell starts a background job with the signal ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(1, signal.raise_signal, [signal.SIGINT])
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        unifilter.analyse(prior, table, overrides={"filter.localization": 3000}, backend="reference", out=tmp_path)
    assert not (tmp_path / "summary.json").exists()


def test_the_how_to_finds_the_wind(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs/analyse.md").read_text()
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(re.findall("```python\n(.*?)```", page, re.DOTALL)), names)
    wind = names["summary"]["parameters"]["wind"]
    assert abs(wind["mean"] - 0.6) < 3 * wind["sd"] < 0.15
