import warnings

import numpy as np
import pytest
import xarray as xr

import unifilter


@pytest.mark.parametrize("time", [{"start": 0}, {"start": "2024-01-01", "unit": "day"}])
def test_the_results_open_in_xarray(time, tmp_path):
    overrides = {"twin.cycles": 4, "twin.interval": 0.125, "time": time}
    result = unifilter.run("lorenz96-sparse", overrides=overrides, out=tmp_path)
    with xr.open_dataset(tmp_path / "state.nc") as stored:
        assert stored.attrs["Conventions"].startswith("CF-")
        np.testing.assert_array_equal(stored.time, result.time)
        np.testing.assert_allclose(stored.x_mean, result.state["x"].mean, rtol=1e-6)
        np.testing.assert_allclose(stored.x_sd, result.state["x"].sd, rtol=1e-6)


PLANE = {
    "model": {"equations": "next u[i, j] = u[i, j]", "dt": 1},
    "grid": {"x": {"size": 70, "boundary": "zero"}, "y": {"size": 40, "boundary": "periodic"}},
    "state": {"u": {"dims": ["x", "y"], "mean": 0, "sd": 1}},
    "filter": {"members": 4, "localization": 1},
}


def images(change):
    values = np.random.default_rng(0).normal(size=(4, 70, 40)).round(2)
    values[1, 3:9] = values[2, 51, 7:9] = np.nan
    values[3, 69, 39] = 77
    coordinates = {"time": [1.0, 2.0, 3.0, 4.0], "x": np.arange(70.0), "y": np.arange(40.0)}
    return change(xr.Dataset({"a": (("time", "x", "y"), values)}, coordinates))


def with_value(value):
    return lambda data: data.where((data.time != 3) | (data.x != 60) | (data.y != 5), value)


@pytest.mark.parametrize(
    ("change", "encoding", "remark"),
    [
        (lambda data: data, {"dtype": "f4"}, ""),
        (lambda data: data.drop_vars(["x", "y"]), {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -32000}, ""),
        (lambda data: data.assign_coords(y=data.y[::-1].values * 0.9), {}, ""),
        (lambda data: data.assign_coords(y=data.y + 5), {}, "wrap round"),
        (lambda data: data.assign_coords(x=data.x + 5), {}, "outside the grid"),
        (lambda data: data.assign_coords(x=data.x // 2), {}, "more than once"),
        (lambda data: data.assign_coords(time=[1.0, 2.0, 2.0, 3.0]), {}, "more than once"),
        (lambda data: data.assign_coords(time=[2.0, 1.0, 2.0, 3.0]), {}, "more than once"),
        (with_value(-9999), {}, "marks a missing reading"),
        (with_value(np.inf), {}, "time index 2, cell 2405"),
    ],
)
def test_whole_rows_are_read_as_single_values_are(change, encoding, remark, tmp_path):
    """With the time first a variable is taken a row at a time, and with the time last value by value."""
    observations = {"file": str(tmp_path / "a.nc"), "missing": [77], "channels": {"a": {"of": "u[i, j]", "sd": 1e3}}}
    outcomes = []
    for order in [("time", "x", "y"), ("x", "y", "time")]:
        images(change).transpose(*order).to_netcdf(tmp_path / "a.nc", encoding={"a": encoding})
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                summary = unifilter.run({**PLANE, "observations": observations}).summary
            outcomes.append(str({key: summary[key] for key in ["observations", "log_likelihood", "state", "warnings"]}))
        except ValueError as error:
            outcomes.append(str(error))
    assert outcomes[0] == outcomes[1]
    assert remark in outcomes[0]
    assert "log_likelihood" in outcomes[0] or "time index" in remark
