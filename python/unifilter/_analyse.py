"""One analysis of an ensemble that is held as an xarray Dataset."""

import json
import os
import pathlib
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from . import _native
from ._errors import InputError
from ._experiment import Path, _csv

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_EPOCH = "1970-01-01"


@dataclass(frozen=True)
class Analysis:
    """The updated `ensemble`, the `readings` as in readings.csv, and the `summary` as in summary.json."""

    ensemble: "xr.Dataset"
    readings: "pd.DataFrame"
    summary: dict[str, Any]


def analyse(
    ensemble: "xr.Dataset",
    observations: "pd.DataFrame | Path",
    *,
    member_dim: str | None = None,
    overrides: Mapping[str, Any] | None = None,
    threads: int = 0,
    out: Path | None = None,
    overwrite: bool = False,
) -> Analysis:
    """Updates an ensemble by a table of readings, as `unifilter analyse` does. The Dataset given is not changed.

    The table has the columns `variable`, `value`, `sd`, and one for each coordinate. `overrides` sets keys as `--set`
    does. With `out`, that folder gets `ensemble.nc`, the readings, the summary and the report.
    """
    import pandas as pd
    import xarray as xr

    if not isinstance(ensemble, xr.Dataset):
        raise InputError(f"`ensemble` must be an xarray Dataset, not {type(ensemble).__name__}")
    settings = [(key, str(value)) for key, value in (overrides or {}).items() if value is not None]
    with tempfile.TemporaryDirectory() as name:
        scratch = pathlib.Path(name)
        folder = scratch / "out" if out is None else pathlib.Path(out)
        _plain(ensemble).to_netcdf(scratch / "ensemble.nc", format="NETCDF3_64BIT")
        if isinstance(observations, str | os.PathLike):
            table = pathlib.Path(observations)
        else:
            table = scratch / "observations"
            if isinstance(observations, pd.DataFrame):
                dates = observations.select_dtypes("datetime")
                observations = observations.assign(**{str(key): _seconds(dates[key].to_numpy()) for key in dates})
            table.write_bytes(_csv(observations))
        options = (member_dim, settings, overwrite, threads)
        try:
            summary = json.loads(_native.analyse([scratch / "ensemble.nc"], table, folder, options))
        except InputError as error:
            raise InputError(str(error).replace(f"{scratch}{os.sep}", "")) from None
        updated = xr.load_dataset(folder / "ensemble.nc", decode_times=False, decode_timedelta=False)
        readings = pd.read_csv(folder / "readings.csv", dtype={"variable": str, "reason": str})
    changed = [*summary["variables"], *summary["parameters"]]
    result = ensemble.assign({key: ensemble[key].variable.copy(data=updated[key].to_numpy()) for key in changed})
    return Analysis(result, readings, summary)


def _seconds(dates: "np.ndarray[Any, Any]") -> Any:
    return (dates - np.datetime64(_EPOCH)) / np.timedelta64(1, "s")


def _plain(ensemble: "xr.Dataset") -> "xr.Dataset":
    """The floats and their coordinates, unpacked, with only the attributes that the analysis reads."""
    import xarray as xr

    def plain(variable: xr.Variable) -> xr.Variable:
        if variable.dtype.kind == "M":
            return xr.Variable(variable.dims, _seconds(variable.to_numpy()), {"units": f"seconds since {_EPOCH}"})
        wanted = ["units", "standard_name", "axis", "positive", "bounds", "_FillValue", "missing_value"]
        # The valid range of a packed variable is in the packed units.
        if not {"scale_factor", "add_offset"} & variable.encoding.keys():
            wanted += ["valid_min", "valid_max", "valid_range", "scale_factor", "add_offset"]
        values = variable.to_numpy() if variable.dtype == np.float32 else np.asarray(variable, float)
        return xr.Variable(variable.dims, values, {key: variable.attrs[key] for key in wanted if key in variable.attrs})

    return xr.Dataset(
        {key: plain(array.variable) for key, array in ensemble.data_vars.items() if array.dtype.kind == "f"},
        {key: plain(array.variable) for key, array in ensemble.coords.items() if array.dtype.kind in "fiuM"},
    )
