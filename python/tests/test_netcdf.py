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
