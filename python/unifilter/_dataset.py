"""An xarray Dataset as the plain arrays and attributes that a NetCDF file would hold."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

Array = tuple[str, list[str], list[tuple[str, str]], Any]

_EPOCH = "1970-01-01"
_SINCE_EPOCH = f"seconds since {_EPOCH}"
_FILLS = ["_FillValue", "missing_value"]
_RANGE = ["valid_min", "valid_max", "scale_factor", "add_offset"]
# xarray moves these from a variable's attributes to its encoding.
_DECODED = ["coordinates", "bounds", "formula_terms", "grid_mapping"]


def described(ensemble: "xr.Dataset", member: str | None) -> dict[Hashable, Array]:
    """Each variable of numbers or times: its name, its dimensions, its attributes and a flat copy of its values."""
    arrays = {}
    for key, variable in ensemble.variables.items():
        is_data = key in ensemble.data_vars and variable.dtype.kind == "f"
        # Integers, such as masks, are never analysed, so the first member's serve.
        if key in ensemble.data_vars and variable.dtype.kind in "iub" and member in variable.dims:
            variable = variable.isel({str(member): 0})
        values, attributes = _numbers(variable.to_numpy(), _attributes(variable))
        if not values.size or values.dtype.kind not in "fiub":
            continue
        if key in ensemble.coords and key not in ensemble.dims:
            # One that names itself is a coordinate, and is not analysed, even if no variable names it.
            attributes["coordinates"] = str(key)
        elif is_data:
            others = [str(name) for name in ensemble[key].coords if name not in variable.dims]
            own = [name for name in attributes.get("coordinates", "").split() if name in ensemble.variables]
            attributes["coordinates"] = " ".join(own or others)
        flat = np.array(values, np.float32 if values.dtype == np.float32 else np.float64, order="C").reshape(-1)
        for fill in variable.attrs.keys() & _FILLS:
            flat[np.isin(flat, np.array(variable.attrs[fill], flat.dtype))] = np.nan
        arrays[key] = str(key), [str(name) for name in variable.dims], list(attributes.items()), flat
    return arrays


def numbered_times(table: "pd.DataFrame") -> "pd.DataFrame":
    """With its dates and lengths of time in the seconds that `described` gives the members'."""
    columns = {key: table[key].to_numpy() for key in table if table[key].dtype.kind in "MmO"}
    return table.assign(
        **{str(key): _numbers(values, {})[0] for key, values in columns.items() if isinstance(key, str)}
    )


def present_values(variable: "xr.Variable") -> Any:
    values = variable.to_numpy()
    fills = [fill for key in variable.attrs.keys() & _FILLS for fill in np.ravel(variable.attrs[key])]
    return values[np.isfinite(values) & ~np.isin(values, np.array(fills, values.dtype))]


def _numbers(values: Any, attributes: dict[str, str]) -> tuple[Any, dict[str, str]]:
    """Times as seconds, with the attributes that say so. Anything else stays as it is."""
    if values.dtype.kind == "M":
        seconds = (values - np.datetime64(_EPOCH)) / np.timedelta64(1, "s")
        return seconds, {"units": _SINCE_EPOCH, "calendar": "proleptic_gregorian"}
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "s"), {"units": "seconds", "axis": "T"}
    if values.dtype.kind == "O" and values.size and all(hasattr(date, "calendar") for date in values.flat):
        import cftime

        calendar = values.flat[0].calendar
        seconds = np.asarray(cftime.date2num(values, _SINCE_EPOCH, calendar), np.float64)
        return seconds, {"units": _SINCE_EPOCH, "calendar": calendar}
    return values, attributes


def _attributes(variable: "xr.Variable") -> dict[str, str]:
    given = {key: variable.encoding[key] for key in _DECODED if key in variable.encoding} | dict(variable.attrs)
    numeric = [*_FILLS, *_RANGE, "valid_range", "actual_range"]
    attributes = {str(key): text for key, text in given.items() if isinstance(text, str) and key not in numeric}
    if "start_index" in given:
        attributes["start_index"] = str(np.ravel(given["start_index"])[0])
    # The valid range of a packed variable is in the packed units, unless it is in floats and holds the values.
    is_unpacked = {"scale_factor", "add_offset"} & variable.encoding.keys()
    numbers = dict(zip(["valid_min", "valid_max"], np.ravel(given.get("valid_range", [])), strict=False))
    for key, limit in (given | numbers).items():
        if key in _RANGE and np.size(limit) and (not is_unpacked or _is_bound(key, np.ravel(limit)[0], variable)):
            attributes[key] = str(np.ravel(limit)[0].item())
    return {key: text for key, text in attributes.items() if text}


def _is_bound(key: str, limit: Any, variable: "xr.Variable") -> bool:
    if key not in ("valid_min", "valid_max") or limit.dtype.kind != "f" or variable.dtype.kind != "f":
        return False
    return not np.any(variable.to_numpy() < limit if key == "valid_min" else variable.to_numpy() > limit)
