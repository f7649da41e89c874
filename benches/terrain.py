"""Times `unifilter analyse` on the ocean of `enkfc_peer.py`, as it is and on a curvilinear grid whose levels follow
the floor and each member's surface.

    python benches/terrain.py [UNIFILTER]      # needs numpy, pandas, xarray and netCDF4
"""

import runpy
import statistics
import sys
import tempfile
from pathlib import Path

import numpy as np
import numpy.typing as npt
import pandas as pd
import xarray as xr

Floats = npt.NDArray[np.float64]

HERE = Path(__file__).resolve().parent
PEER = runpy.run_path(str(HERE / "enkfc_peer.py"))
SIDE = 256
FLOOR = 1000.0


def bend(flat: Path, bent: Path) -> None:
    """Writes the same values and readings again, at places that are turned, bowed and stretched."""

    def moved(north: Floats, east: Floats) -> tuple[Floats, Floats, Floats]:
        across = east - 72.8
        floor = FLOOR * (1 + 0.3 * np.sin(north / 2) * np.cos(across / 3))
        return 0.96 * north + 0.28 * across + 0.01 * across**2, 72.8 + 0.96 * across - 0.28 * north, floor

    for path in sorted(flat.glob("member-*.nc")):
        member = xr.load_dataset(path)
        north, east, floor = moved(*np.meshgrid(member.lat, member.lon, indexing="ij"))
        terms = {"standard_name": "ocean_sigma_coordinate", "formula_terms": "sigma: s eta: elevation depth: floor"}
        sigma = -member.z.to_numpy() / FLOOR
        member = member.drop_vars(["z", "lat", "lon"]).rename_dims(z="s", lat="y", lon="x")
        member.assign_coords(
            s=("s", sigma, terms),
            floor=(("y", "x"), floor.astype(np.float32)),
            lat=(("y", "x"), north.astype(np.float32), {"units": "degrees_north"}),
            lon=(("y", "x"), east.astype(np.float32), {"units": "degrees_east"}),
        ).to_netcdf(bent / path.name, format="NETCDF3_64BIT")
    table = pd.read_csv(flat / "readings.csv")
    north, east, floor = moved(table.lat.to_numpy(), table.lon.to_numpy())
    depth = (table.z * floor / FLOOR).where(table.variable != "elevation")
    table.assign(lat=north, lon=east, depth=depth).drop(columns="z").to_csv(bent / "readings.csv", index=False)


def main() -> None:
    program = Path(sys.argv[1]).resolve() if len(sys.argv) > 1 else HERE.parent / "target/release/unifilter"
    with tempfile.TemporaryDirectory() as flat, tempfile.TemporaryDirectory() as bent:
        ocean = PEER["Ocean"](Path(flat), SIDE, 48)
        bend(Path(flat), Path(bent))
        times: dict[str, list[float]] = {flat: [], bent: []}
        for turn in range(PEER["ROUNDS"]):
            for name, folder in [("regular", flat), ("terrain-following", bent)]:
                ocean.folder, ocean.inputs = Path(folder), set(Path(folder).iterdir()) - {Path(folder) / "out"}
                times[folder].append(ocean.by_unifilter(program, 1)[0])
                if turn == 0:
                    print(f"{name}: errors and spreads", *ocean.score("out/member-{n:03}.nc").round(4))
    regular, following = (statistics.median(each) for each in times.values())
    print(f"processor: regular {regular:.2f} s, terrain-following {following:.2f} s, ratio {following / regular:.2f}")


if __name__ == "__main__":
    main()
