"""Times `unifilter analyse` beside EnKF-C, tuned, on one thread and one analysis of a regional ocean.

It needs your own optimised build of EnKF-C (github.com/sakov/enkf-c), and numpy, pandas, xarray and netCDF4.

    python benches/enkfc_peer.py ENKFC_BIN [--unifilter PATH] [--side 256] [--members 48]

EnKF-C's radius is tuned against the truth. Its stride is then widened for as long as that costs under 2% of the error.
The two programs are timed in turns, from their input files to their output files.
"""

import argparse
import os
import resource
import shutil
import statistics
import subprocess
import tempfile
import time
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import numpy.typing as npt
import pandas as pd
import xarray as xr

Floats = npt.NDArray[np.float64]

HERE = Path(__file__).resolve().parent
ALONE = {"OPENBLAS_NUM_THREADS": "1", "OMPI_MCA_ess_singleton_isolated": "1", "OMPI_MCA_btl": "self"}
THICKNESSES = 2 * np.round(5 * 1.2 ** np.arange(16))
DEPTHS = np.cumsum(THICKNESSES) - THICKNESSES / 2
FIELDS = ("temperature", "salinity", "elevation")
RADII = (200, 280, 400)
STRIDES = (5, 8, 11, 15)
LEVEL = 1.02
ROUNDS = 5


@dataclass(frozen=True)
class Network:
    """Readings of one kind, at cells."""

    field: str
    sd: float
    level: npt.NDArray[np.int64] | None
    row: npt.NDArray[np.int64]
    column: npt.NDArray[np.int64]


class Ocean:
    """A twin whose truth is drawn as its members are, in the files of both programs."""

    def __init__(self, folder: Path, side: int, members: int) -> None:
        self.folder, self.side, self.members = folder, side, members
        self.rng = np.random.default_rng(1)
        self.grid = xr.Dataset(
            coords={
                "z": ("z", DEPTHS, {"units": "m", "positive": "down"}),
                "lat": ("lat", np.arange(side) / 10 - 12, {"units": "degrees_north"}),
                "lon": ("lon", np.arange(side) / 10 + 60, {"units": "degrees_east"}),
            }
        )
        self.truth = self.draw()
        self.tables = [self.read(network) for network in self.networks()]
        pd.concat(self.tables).to_csv(folder / "readings.csv", index=False)
        for n in range(1, members + 1):
            member = self.draw()
            member.to_netcdf(folder / f"member-{n:03}.nc", format="NETCDF3_64BIT")
            for field in FIELDS:
                plain = {field: {"_FillValue": None}}
                member[[field]].to_netcdf(folder / f"mem{n:03}_{field}.nc", format="NETCDF3_64BIT", encoding=plain)
        self.describe_to_peer()
        self.inputs = set(folder.iterdir())

    def clear(self) -> None:
        shutil.rmtree(self.folder / "out", ignore_errors=True)
        for result in set(self.folder.iterdir()) - self.inputs:
            result.unlink()

    def smooth(self, cells: float) -> Floats:
        """Normal draws of unit variance under a Gaussian of this width."""
        offsets = np.arange(self.side)[:, None] - np.arange(-4 * cells, self.side + 4 * cells)
        kernel = np.exp(-0.5 * (offsets / cells) ** 2)
        kernel /= np.linalg.norm(kernel, axis=1, keepdims=True)
        field: Floats = kernel @ self.rng.standard_normal((kernel.shape[1],) * 2) @ kernel.T
        return field

    def draw(self) -> xr.Dataset:
        """Four patterns, each fading with depth at its own rate."""
        filaments, eddies, gyre, rain = (
            self.smooth(cells) * np.exp(-DEPTHS / depth)[:, None, None]
            for cells, depth in [(3, 70), (8, 450), (28, 220), (6, 90)]
        )
        temperature = 20 - DEPTHS[:, None, None] / 60 + 0.35 * filaments + 0.9 * eddies + 0.45 * gyre
        return self.grid.assign(
            temperature=(("z", "lat", "lon"), temperature),
            salinity=(("z", "lat", "lon"), 34.5 + 0.12 * eddies - 0.06 * rain),
            elevation=(("lat", "lon"), 0.11 * eddies[0] + 0.03 * gyre[0]),
        ).astype(np.float32)

    def networks(self) -> list[Network]:
        """A radiometer between clouds, an altimeter's tracks, and floats. None reads the grid's edge."""
        row, column = np.indices((self.side, self.side))
        inside = (np.minimum(row, column) > 0) & (np.maximum(row, column) < self.side - 1)
        clear = inside & (self.smooth(10) > 0)
        tracks = inside & ((column + row // 2) % 12 == 0)
        floats = self.rng.integers(1, self.side - 1, (2, self.side**2 // 600, 1))
        level, *at = (each.ravel() for each in np.broadcast_arrays(np.arange(len(DEPTHS) - 1), *floats))
        return [
            Network("temperature", 0.4, None, row[clear], column[clear]),
            Network("elevation", 0.04, None, row[tracks], column[tracks]),
            Network("temperature", 0.25, level, at[0], at[1]),
            Network("salinity", 0.05, level, at[0], at[1]),
        ]

    def read(self, network: Network) -> pd.DataFrame:
        level = 0 if network.level is None else network.level
        layers = self.truth[network.field].to_numpy().reshape(-1, self.side, self.side)
        value = self.rng.normal(layers[level, network.row, network.column], network.sd)
        place = {"lat": self.grid.lat[network.row], "lon": self.grid.lon[network.column], "z": DEPTHS[level]}
        return pd.DataFrame({"variable": network.field, **place, "value": value.round(4), "sd": network.sd})

    def describe_to_peer(self) -> None:
        wet = xr.DataArray(np.full((self.side, self.side), len(DEPTHS), np.int32), dims=["lat", "lon"])
        self.grid.assign(wet=wet, floor=xr.full_like(wet, 1000, np.float32)).to_netcdf(self.folder / "grid.nc")
        axes = {"XVARNAME": "lon", "YVARNAME": "lat", "ZVARNAME": "z", "DEPTHVARNAME": "floor"}
        grid = {"NAME": "main", "VTYPE": "z", "DATA": "grid.nc", **axes, "NUMLEVELSVARNAME": "wet", "GEOGRAPHIC": 1}
        self.write_keys("grid", grid.items())
        self.write_keys("model", [("NAME", "twin"), *(("VAR", field) for field in FIELDS)])
        types: list[tuple[str, object]] = []
        products: list[tuple[str, object]] = []
        for n, table in enumerate(self.tables):
            name, is_surface = f"SET{n}", table.z.nunique() == 1
            data = xr.Dataset.from_dataframe(table[["lon", "lat", "z", "value"]].assign(time=0.0))
            data.time.attrs["units"] = "days since 2000-01-01"
            data.to_netcdf(self.folder / f"{name}.nc")
            types += [("NAME", name), ("ISSURFACE", int(is_surface)), ("VAR", table.variable[0])]
            types += [("HFUNCTION", "standard")]
            products += [("PRODUCT", name), ("TYPE", name), ("READER", "scattered"), ("FILE", f"{name}.nc")]
            products += [("PARAMETER VARNAME", "value"), ("ERROR_STD", table.sd[0])]
            products += [("PARAMETER ZVALUE", 0) if is_surface else ("PARAMETER ZNAME", "z")]
        self.write_keys("types", types)
        self.write_keys("products", products)

    def write_keys(self, name: str, keys: Iterable[tuple[str, object]]) -> None:
        (self.folder / f"{name}.prm").write_text("".join(f"{key} = {value}\n" for key, value in keys))

    def score(self, pattern: str) -> Floats:
        """Each field's error and spread, from the files that a pattern of `n` and `field` names."""
        scores = []
        for field in FIELDS:
            files = (self.folder / pattern.format(n=n, field=field) for n in range(1, self.members + 1))
            members = np.stack([xr.load_dataset(file)[field].to_numpy().squeeze() for file in files])
            misses = members - self.truth[field].to_numpy()
            scores.append([np.mean(misses.mean(0) ** 2), misses.var(0, ddof=1).mean()])
        roots: Floats = np.sqrt(np.array(scores, float))
        return roots.T

    def timed(self, *commands: list[object]) -> Floats:
        """The processor's seconds and the clock's."""

        def clocks() -> Floats:
            usage = resource.getrusage(resource.RUSAGE_CHILDREN)
            return np.array([usage.ru_utime + usage.ru_stime, time.perf_counter()])

        os.sync()
        before = clocks()
        for command in commands:
            words = [str(word) for word in command]
            done = subprocess.run(words, cwd=self.folder, env=os.environ | ALONE, capture_output=True, text=True)
            if done.returncode:
                raise SystemExit(f"{words[0]} failed:\n{done.stdout[-1000:]}{done.stderr[:1000]}")
        return clocks() - before

    def by_peer(self, programs: Path, radius: int, stride: int) -> Floats:
        self.clear()
        files = {"MODEL": "model.prm", "GRID": "grid.prm", "OBSTYPES": "types.prm", "OBS": "products.prm"}
        ensemble = {"ENSDIR": ".", "ENSSIZE": self.members, "FIELDBUFFERSIZE": 2 * len(DEPTHS) + 1}
        method = {"MODE": "EnKF", "SCHEME": "DEnKF", "LOCRAD": radius, "STRIDE": stride}
        self.write_keys("main", {**method, **files, **ensemble, "TIME": "0 days since 2000-01-01"}.items())
        prepare: list[object] = [programs / "enkf_prep", "--no-superobing", "main.prm"]
        return self.timed(prepare, [programs / "enkf_calc", "main.prm"], [programs / "enkf_update", "main.prm"])

    def by_unifilter(self, program: Path, threads: int) -> Floats:
        self.clear()
        members = sorted(self.folder.glob("member-*.nc"))
        flags = ["--obs", "readings.csv", "--out", "out", "--backend", "cpu", "--threads", str(threads)]
        return self.timed([program, "analyse", *members, *flags])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("programs", type=Path, metavar="ENKFC_BIN")
    parser.add_argument("--unifilter", type=Path, default=HERE.parent / "target/release/unifilter")
    parser.add_argument("--side", type=int, default=256)
    parser.add_argument("--members", type=int, default=48)
    arguments = parser.parse_args()
    programs, program = arguments.programs.resolve(), arguments.unifilter.resolve()
    with tempfile.TemporaryDirectory() as folder:
        ocean = Ocean(Path(folder), arguments.side, arguments.members)
        ocean.by_unifilter(program, 1)
        ours = ocean.score("out/member-{n:03}.nc")
        print(sum(map(len, ocean.tables)), "readings; errors and spreads of", *FIELDS)
        print("unifilter:", *ours.round(4))
        errors = {}

        def error(radius: int, stride: int) -> float:
            if (radius, stride) not in errors:
                ocean.by_peer(programs, radius, stride)
                theirs = ocean.score("mem{n:03}_{field}.nc.analysis")
                print(f"EnKF-C, radius {radius} km, stride {stride}:", *theirs.round(4), flush=True)
                errors[radius, stride] = float(np.mean(theirs[0] / ours[0]))
            return errors[radius, stride]

        radius = min(RADII, key=lambda radius: error(radius, STRIDES[0]))
        stride = max(stride for stride in STRIDES if error(radius, stride) <= LEVEL * error(radius, STRIDES[0]))
        rounds = [
            (ocean.by_peer(programs, radius, stride), ocean.by_unifilter(program, 1), ocean.by_unifilter(program, 2))
            for _ in range(ROUNDS)
        ]
    print(f"At radius {radius} km and stride {stride}, medians of {ROUNDS} rounds:")
    for n, clock in enumerate(["processor", "clock"]):
        peer, one, two = (statistics.median(times[n] for times in each) for each in zip(*rounds, strict=True))
        print(f"{clock}: EnKF-C {peer:.2f} s, unifilter {one:.2f} s, ratio {peer / one:.1f}; two threads {two:.2f} s")


if __name__ == "__main__":
    main()
