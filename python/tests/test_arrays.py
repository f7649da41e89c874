import numpy as np
import pandas as pd
import pytest
import xarray as xr

import unifilter


def plane(rows, columns, **state):
    return {
        "model": {"equations": "next u[i, j] = u[i, j]"},
        "grid": {"x": {"size": rows}, "y": {"size": columns}},
        "state": {"u": {"dims": ["x", "y"], "mean": 0, "sd": 0, **state}},
        "observations": {"channels": {"u": {"sd": 0.01}}},
    }


@pytest.mark.parametrize("shape", [(3, 3), (2, 3)])
def test_named_axes_may_come_in_any_order(shape):
    cells = np.arange(np.prod(shape)).reshape(shape) / 4
    turned = xr.DataArray(cells.T, dims=["y", "x"])
    constant = plane(*shape)
    constant["model"] = {"equations": "next u[i, j] = depth[i, j]", "constants": {"depth": turned}}
    coded = plane(*shape) | {"model": {"dt": 1}}

    def model(step):
        return {"u": turned.expand_dims(member=len(step.state["u"])).transpose("y", "member", "x")}

    for experiment in [
        unifilter.Experiment(plane(*shape, mean=turned)),
        unifilter.Experiment(plane(*shape), overrides={"state.u.mean": turned}),
        unifilter.Experiment(constant),
        unifilter.Experiment(coded, model=model),
    ]:
        np.testing.assert_allclose(unifilter.Filter(experiment).assimilate(1).state["u"].mean, cells, atol=1e-5)
    read = unifilter.Filter(plane(*shape, sd=1)).assimilate(1, {"u": turned}, sd={"u": turned / 99 + 0.01})
    np.testing.assert_allclose(read.state["u"].mean, cells, atol=0.05)


def test_what_a_model_masks_is_no_value(walk):
    del walk["model"]["equations"]

    def start(model):
        return unifilter.Filter(unifilter.Experiment(walk, model=model))

    def roots(library):
        with np.errstate(invalid="ignore"), pytest.warns(match="overflowed"):
            return start(lambda step: {"x": library.sqrt(step.parameters["trend"] + 1)}).assimilate(1, {"y": 1})

    assert roots(np.ma).parameters == roots(np).parameters
    with pytest.raises(unifilter.InputError, match="masked in every member"):
        start(lambda step: {"x": np.ma.masked_all_like(step.state["x"])}).assimilate(1)


def test_an_analysis_keeps_a_packed_variables_bounds_and_gives_its_new_range():
    attributes = {"valid_range": np.float32([0, 3.25]), "actual_range": [0, 3]}
    prior = xr.Dataset({"u": ("member", [0.0, 1, 2, 3], attributes)})
    prior.u.encoding["scale_factor"] = 0.25
    with pytest.warns(match="cut to its valid range"):
        result = unifilter.analyse(prior, pd.DataFrame({"variable": ["u"], "value": [3.5], "sd": [0.01]}))
    assert list(result.ensemble.u) == [3.25] * 4
    assert list(result.ensemble.u.actual_range) == [3.25, 3.25]
    assert prior.u.actual_range == [0, 3]
