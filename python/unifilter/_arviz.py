"""A run's joint draws, in the groups that ArviZ reads."""

import importlib
import importlib.util
import os
import pathlib
from typing import Any

from ._errors import InputError

_FORMAT = 1
_OF_READINGS = ["reading_time", "reading_channel", "reading_censoring"]


def to_arviz(folder: str | os.PathLike[str]) -> Any:
    """The `paths.nc` of a run that was made with `draws`, as one chain. It needs xarray, and scipy or netCDF4.

    The groups are `posterior`, `log_likelihood`, `observed_data` and, after a forecast, `predictions`. They come
    as an `InferenceData` where ArviZ 0.x is installed, and else as an xarray `DataTree`.
    """
    import xarray as xr

    path = pathlib.Path(folder) / "paths.nc"
    if not path.is_file():
        raise InputError(f"{path} does not exist; run with `draws` and `out`, and give that folder")
    paths = xr.load_dataset(path)
    if paths.attrs.get("format") != _FORMAT:
        raise InputError(f"{path} is not of format {_FORMAT}; use the unifilter that wrote it")
    paths = paths.assign_coords(draw=range(paths.sizes["draw"]))

    def chain(*roles: str) -> xr.Dataset:
        names = [name for name, draws in paths.data_vars.items() if draws.attrs.get("role") in roles]
        return paths[names].expand_dims(chain=[0])

    groups = {"posterior": chain("parameter", "state"), "predictions": chain("forecast")}
    if "reading" in paths.dims:
        readings = paths.set_coords(_OF_READINGS)
        groups["log_likelihood"] = readings["log_density"].expand_dims(chain=[0]).to_dataset(name="readings")
        groups["observed_data"] = readings["reading_value"].to_dataset(name="readings")
    groups = {name: group for name, group in groups.items() if group.data_vars}
    arviz = importlib.import_module("arviz") if importlib.util.find_spec("arviz") else None
    return (
        arviz.InferenceData(**groups) if arviz and arviz.__version__.startswith("0.") else xr.DataTree.from_dict(groups)
    )
