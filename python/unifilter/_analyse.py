"""One analysis of an ensemble that is held as an xarray Dataset."""

import io
import json
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from . import _native
from ._dataset import described, numbered_times, present_values
from ._errors import InputError
from ._experiment import Path, _csv

if TYPE_CHECKING:
    import numpy.typing as npt
    import pandas as pd
    import xarray as xr

_MEMBER_DIMENSIONS = ["member", "realization", "ensemble", "number"]


@dataclass(frozen=True)
class Analysis:
    """The updated `ensemble`, the `readings` as in readings.csv, and the `summary` as in summary.json."""

    ensemble: "xr.Dataset"
    readings: "pd.DataFrame"
    summary: dict[str, Any]


def analyse(
    ensemble: "xr.Dataset",
    observations: "pd.DataFrame | Path | None" = None,
    *,
    member_dim: str | None = None,
    config: Path | None = None,
    overrides: Mapping[str, Any] | None = None,
    previous: "Analysis | Path | None" = None,
    predicted: "npt.ArrayLike | Path | None" = None,
    iteration: tuple[int, int] | None = None,
    check: bool = False,
    backend: str = "auto",
    threads: int = 0,
    out: Path | None = None,
    overwrite: bool = False,
) -> Analysis:
    """Updates an ensemble by a table of readings, as `unifilter analyse` does. The Dataset given is not changed.

    The table has the columns `variable`, `value`, `sd`, and one for each coordinate. `config` is a file of keys, and
    `overrides` sets keys as `--set` does. `previous` is the analysis before, or its folder: its inflation and
    half-widths go on. `predicted` has the members' own predictions, of shape (readings, members). `iteration` is
    (K, N) for pass K of N. With `check`, nothing is updated, and the summary says what was understood. With `out`,
    that folder gets `ensemble.nc`, the readings, the summary and the report.
    """
    import pandas as pd
    import xarray as xr

    if not isinstance(ensemble, xr.Dataset):
        raise InputError(f"`ensemble` must be an xarray Dataset, not {type(ensemble).__name__}")
    if observations is None and not check:
        raise InputError("`observations` must be a table, or the path of one")
    if not isinstance(previous, Analysis | str | os.PathLike | None):
        raise InputError(f"`previous` must be what `analyse` returned, or a folder, not {type(previous).__name__}")
    member = member_dimension(ensemble, member_dim)
    if isinstance(observations, pd.DataFrame):
        observations = numbered_times(observations)
    options = {
        "member_dim": member_dim,
        "config": config,
        "settings": list(_settings(overrides or {})),
        "overwrite": overwrite,
        "threads": threads,
        "backend": backend,
        "previous": json.dumps(previous.summary).encode() if isinstance(previous, Analysis) else previous,
        "predicted": _predictions(predicted, member, ensemble.sizes.get(member)),
        "iteration": _pass(iteration),
        "check": check,
    }
    table = observations if isinstance(observations, str | os.PathLike | None) else _csv(observations)
    arrays = described(ensemble, member)
    dimensions = [(str(key), size) for key, size in ensemble.sizes.items() if size]
    text, rows = _native.analyse(dimensions, list(arrays.values()), table, out, options)
    summary = json.loads(text)
    changed = [key for key in arrays if not check and str(key) in summary["variables"] | summary["parameters"]]
    updated = {
        key: ensemble[key].variable.copy(data=np.reshape(arrays[key][3], ensemble[key].shape)) for key in changed
    }
    for variable in updated.values():
        if "actual_range" in variable.attrs and (values := present_values(variable)).size:
            variable.attrs["actual_range"] = np.array([values.min(), values.max()])
    readings = pd.read_csv(io.StringIO(rows), dtype={"variable": str, "reason": str})
    return Analysis(ensemble.assign(updated), readings, summary)


def member_dimension(ensemble: "xr.Dataset", asked: str | None) -> str | None:
    usual = (str(key) for name in _MEMBER_DIMENSIONS for key in ensemble.sizes if str(key).lower() == name)
    return asked or next(usual, None)


def _settings(keys: Mapping[str, Any], before: str = "") -> Iterator[tuple[str, str]]:
    for key, value in keys.items():
        if isinstance(value, Mapping):
            yield from _settings(value, f"{before}{key}.")
        elif isinstance(value, list | tuple):
            yield before + key, json.dumps([str(item) for item in value], ensure_ascii=False)
        elif value is not None:
            yield before + key, str(value)


def _pass(iteration: Any) -> tuple[int, int] | None:
    match iteration:
        case None:
            return None
        case (int() | np.integer() as number, int() | np.integer() as passes) if 0 < number <= passes < 2**31:
            return int(number), int(passes)
    raise InputError(f"`iteration` must be a pair such as (2, 6), for pass 2 of 6, not {iteration!r}")


def _predictions(predicted: Any, member: str | None, members: int | None) -> Any:
    """A path as it is, and anything else as a flat array with the members fastest."""
    if isinstance(predicted, str | os.PathLike | None):
        return predicted
    if member in getattr(predicted, "dims", ()):
        predicted = predicted.transpose(..., member)
    try:
        values = np.ma.filled(np.ma.asarray(predicted, np.float64), np.nan)
    except (TypeError, ValueError) as cause:
        raise InputError(f"`predicted` must be an array of numbers ({cause})") from None
    if values.ndim != 2 or members not in (None, values.shape[1]):
        raise InputError(f"`predicted` has the shape {values.shape}, and must be (readings, {members} members)")
    return np.ascontiguousarray(values).reshape(-1)
