"""The errors in docs/analyse.md: one analysis of real sea-surface temperatures, for each of twelve months.

python scripts/sea_surface.py [UNIFILTER]      # needs xarray, netCDF4 and iris-sample-data
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import iris_sample_data  # type: ignore[import-not-found,import-untyped,unused-ignore]
import numpy as np
import pandas as pd
import xarray as xr

MEMBERS = 42
EVERY = 97
SD = 0.1


def analyse(folder: Path, table: pd.DataFrame, settings: list[str]) -> Any:
    table.to_csv(folder / "table.csv", index=False)
    program = sys.argv[1] if len(sys.argv) > 1 else "unifilter"
    files = [str(folder / "ensemble.nc"), "--obs", str(folder / "table.csv"), "--out", str(folder / "out")]
    command = [program, "analyse", *files, "--overwrite", "--json", *settings]
    return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)


def main() -> None:
    months = xr.open_dataset(Path(iris_sample_data.path) / "ostia_monthly.nc", decode_times=False)
    field = months.surface_temperature.reset_coords(drop=True).drop_vars("time").rename(time="member")
    sea = np.isfinite(field[0].to_numpy())
    latitude, longitude = (grid[sea][::EVERY] for grid in np.meshgrid(field.latitude, field.longitude, indexing="ij"))
    truths = field[MEMBERS:].to_numpy()[:, sea]
    readings = np.random.default_rng(0).normal(truths[:, ::EVERY], SD)
    stations = pd.DataFrame({"variable": field.name, "latitude": latitude, "longitude": longitude, "sd": SD})
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        field[:MEMBERS].drop_encoding().to_netcdf(folder / "ensemble.nc")
        for width in ["chosen", "1200", "2500", "5000", "none"]:
            errors = []
            for truth, values in zip(truths, readings, strict=True):
                settings = [] if width == "chosen" else ["--set", f"filter.localization={width}"]
                summary = analyse(folder, stations.assign(value=values), settings)
                mean = xr.load_dataset(folder / "out/ensemble.nc").surface_temperature.mean("member").to_numpy()
                errors.append(np.sqrt(np.mean((mean[sea] - truth) ** 2)))
            spread = summary["variables"]["surface_temperature"]["sd"]
            print(f"{width}: half-width {summary['localization']}, error {np.mean(errors):.3f}, spread {spread:.3f}")


if __name__ == "__main__":
    main()
