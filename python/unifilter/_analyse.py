"""One analysis of an ensemble that is held as an xarray Dataset."""

import io
import json
import os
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
_WORDS = ["units", "standard_name", "axis", "positive", "bounds"]
_FILLS = ["_FillValue", "missing_value"]
_RANGE = ["valid_min", "valid_max", "scale_factor", "add_offset"]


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
    previous: "Analysis | Path | None" = None,
    backend: str = "auto",
    threads: int = 0,
    out: Path | None = None,
    overwrite: bool = False,
) -> Analysis:
    """Updates an ensemble by a table of readings, as `unifilter analyse` does. The Dataset given is not changed.

    The table has the columns `variable`, `value`, `sd`, and one for each coordinate. `overrides` sets keys as `--set`
    does. `previous` is the analysis before, or its folder: its inflation and half-widths go on. With `out`, that
    folder gets `ensemble.nc`, the readings, the summary and the report.
    """
    import pandas as pd
    import xarray as xr

    if not isinstance(ensemble, xr.Dataset):
        raise InputError(f"`ensemble` must be an xarray Dataset, not {type(ensemble).__name__}")
    settings = [(key, str(value)) for key, value in (overrides or {}).items() if value is not None]
    if isinstance(observations, pd.DataFrame):
        dates = observations.select_dtypes("datetime")
        observations = observations.assign(**{str(key): _seconds(dates[key].to_numpy()) for key in dates})
    table = observations if isinstance(observations, str | os.PathLike) else _csv(observations)
    if not isinstance(previous, Analysis | str | os.PathLike | None):
        raise InputError(f"`previous` must be what `analyse` returned, or a folder, not {type(previous).__name__}")
    earlier = json.dumps(previous.summary).encode() if isinstance(previous, Analysis) else previous

    data = {key: array for key, array in ensemble.data_vars.items() if array.dtype.kind == "f" and array.size}
    coordinates = {key: own for array in data.values() for key, own in array.coords.items() if own.dtype.kind in "fiuM"}
    arrays = {key: _plain(array, key in data) for key, array in (data | coordinates).items()}
    dimensions = [(str(key), size) for key, size in ensemble.sizes.items() if size]
    options = (member_dim, settings, overwrite, threads, backend, earlier)
    text, rows = _native.analyse(dimensions, list(arrays.values()), table, out, options)
    summary = json.loads(text)
    changed = [key for key in data if str(key) in summary["variables"] or str(key) in summary["parameters"]]
    updated = {key: data[key].variable.copy(data=np.reshape(arrays[key][3], data[key].shape)) for key in changed}
    for variable in updated.values():
        if "actual_range" in variable.attrs and (values := _values(variable)).size:
            variable.attrs["actual_range"] = np.array([values.min(), values.max()])
    readings = pd.read_csv(io.StringIO(rows), dtype={"variable": str, "reason": str})
    return Analysis(ensemble.assign(updated), readings, summary)


def _values(variable: "xr.Variable") -> Any:
    """Those that are not missing."""
    values = variable.to_numpy()
    fills = [fill for key in variable.attrs.keys() & _FILLS for fill in np.ravel(variable.attrs[key])]
    return values[np.isfinite(values) & ~np.isin(values, np.array(fills, values.dtype))]


def _seconds(dates: "np.ndarray[Any, Any]") -> Any:
    return (dates - np.datetime64(_EPOCH)) / np.timedelta64(1, "s")


def _is_bound(key: str, limit: Any, values: "np.ndarray[Any, Any]") -> bool:
    if key not in ("valid_min", "valid_max") or limit.dtype.kind != "f" or values.dtype.kind != "f":
        return False
    return not np.any(values < limit if key == "valid_min" else values > limit)


def _plain(array: "xr.DataArray", is_data: bool) -> tuple[str, list[str], list[tuple[str, str]], Any]:
    """Its name, its dimensions, the attributes that the analysis reads, and a flat copy of its values as floats."""
    values = array.to_numpy()
    attributes = {key: str(array.attrs[key]) for key in _WORDS if key in array.attrs}
    # The valid range of a packed variable is in the packed units, unless it is in floats and holds the values.
    is_unpacked = {"scale_factor", "add_offset"} & array.encoding.keys()
    numbers = dict(zip(["valid_min", "valid_max"], np.ravel(array.attrs.get("valid_range", [])), strict=False))
    for key, given in (array.attrs | numbers).items():
        if key in _RANGE and np.size(given) and (not is_unpacked or _is_bound(key, np.ravel(given)[0], values)):
            attributes[key] = str(np.ravel(given)[0].item())
    if values.dtype.kind == "M":
        values, attributes = _seconds(values), {"units": f"seconds since {_EPOCH}"}
    if is_data:
        attributes["coordinates"] = " ".join(str(key) for key in array.coords if key not in array.dims)
    flat = np.array(values, np.float32 if values.dtype == np.float32 else np.float64, order="C").reshape(-1)
    for key in array.attrs.keys() & _FILLS:
        flat[np.isin(flat, np.array(array.attrs[key], flat.dtype))] = np.nan
    return str(array.name), [str(key) for key in array.dims], [pair for pair in attributes.items() if pair[1]], flat
