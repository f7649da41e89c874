"""The errors in docs/analyse.md of an iterative smoother, and of readings whose errors correlate.

python scripts/simulators.py [UNIFILTER]      # needs xarray and scipy
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt
import pandas as pd
import xarray as xr
from scipy import ndimage, sparse  # type: ignore[import-not-found,import-untyped,unused-ignore]

Floats = npt.NDArray[np.float64]

SEEDS = range(1, 5)
PASSES = 6
SIDE = 30
WELLS = (np.indices((SIDE, SIDE)) % 4 == 1).all(0)
WELL_SD = 0.02


def smooth(rng: np.random.Generator, count: int, side: int, length: float) -> Floats:
    """Fields of unit variance that correlate as exp(-r^2 / 2 length^2)."""
    wide = side + int(6 * length)
    fields = ndimage.gaussian_filter(rng.standard_normal((count, wide, wide)), (0, *[length / 2**0.5] * 2), mode="wrap")
    scaled: Floats = fields[:, :side, :side] * length * (2 * np.pi) ** 0.5
    return scaled


def analyse(folder: Path, members: Floats, table: pd.DataFrame, *flags: object) -> tuple[Floats, Any]:
    folder.mkdir()
    xr.Dataset({"u": (("member", "y", "x"), members)}).to_netcdf(folder / "e.nc", format="NETCDF3_64BIT")
    table.to_csv(folder / "table.csv", index=False)
    program = sys.argv[1] if len(sys.argv) > 1 else "unifilter"
    words = [program, "analyse", folder / "e.nc", "--obs", folder / "table.csv", "--out", folder / "out", "--json"]
    done = subprocess.run([str(word) for word in [*words, *flags]], check=True, capture_output=True)
    return xr.load_dataset(folder / "out/e.nc").u.to_numpy(), json.loads(done.stdout)


def score(members: Floats, truth: Floats) -> list[float]:
    return [np.sqrt(np.mean((members.mean(0) - truth) ** 2)), np.sqrt(members.var(0, ddof=1).mean())]


def heads(log_conductivity: Floats) -> Floats:
    """At the wells, of steady flow from a head of 4 along the first row to 0 along the last."""
    step = sparse.eye(SIDE - 1, SIDE, k=1) - sparse.eye(SIDE - 1, SIDE)
    faces = sparse.vstack([sparse.kron(step, sparse.eye(SIDE)), sparse.kron(sparse.eye(SIDE), step)]).tocsr()
    flow = (faces.T @ sparse.diags(2 / (abs(faces) @ np.exp(-log_conductivity.ravel()))) @ faces).tocsc()
    head = np.zeros(SIDE * SIDE)
    head[:SIDE] = 4
    inner = slice(SIDE, -SIDE)
    head[inner] = sparse.linalg.spsolve(flow[inner, inner], -(flow @ head)[inner])
    read: Floats = head.reshape(SIDE, SIDE)[WELLS]
    return read


def by_passes(folder: Path, members: Floats, readings: Floats, passes: int) -> Floats:
    y, x = np.nonzero(WELLS)
    table = pd.DataFrame({"y": y, "x": x, "value": readings, "sd": WELL_SD})
    for n in range(1, passes + 1):
        np.save(folder / "heads.npy", np.transpose([heads(member) for member in members]))
        before = ["--previous", folder / f"{n - 1}-{passes}/out"] if n > 1 else []
        flags = ["--predicted", folder / "heads.npy", "--iteration", f"{n}/{passes}", *before]
        members, _ = analyse(folder / f"{n}-{passes}", members, table, *flags)
    return members


def by_es_mda(rng: np.random.Generator, members: Floats, readings: Floats, length: float, growth: float) -> Floats:
    """With perturbed readings, and a Gaussian taper on the gain."""
    offsets = np.argwhere(np.ones((SIDE, SIDE)))[:, None] - np.argwhere(WELLS)
    taper = np.exp(-0.5 * (offsets**2).sum(2) / length**2)
    shares = growth ** np.arange(PASSES)
    for share in shares / shares.sum():
        predicted = np.array([heads(member) for member in members])
        joint = np.cov(members.reshape(len(members), -1).T, predicted.T)[:, SIDE**2 :]
        variance = WELL_SD**2 / share
        gain = np.linalg.solve(joint[SIDE**2 :] + variance * np.eye(len(readings)), joint[: SIDE**2].T).T
        misses = rng.normal(readings - predicted, variance**0.5)
        members = members + (misses @ (taper * gain).T).reshape(members.shape)
    return members


def aquifer() -> None:
    scores: dict[str, list[list[float]]] = {}
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        truth, *others = smooth(rng, 51, SIDE, 4)
        prior, readings = np.array(others), rng.normal(heads(truth), WELL_SD)
        with tempfile.TemporaryDirectory() as name:
            found = {f"{passes} passes": by_passes(Path(name), prior, readings, passes) for passes in (1, PASSES)}
        for length, growth in [(length, growth) for length in (5, 8, 12, 20) for growth in (2.0, 4.0)]:
            found[f"ES-MDA, taper {length}, growth {growth}"] = by_es_mda(rng, prior, readings, length, growth)
        for method, members in {"prior": prior, **found}.items():
            scores.setdefault(method, []).append(score(members, truth))
    for method, each in scores.items():
        print(f"aquifer, {method}:", np.mean(each, 0).round(3))


def swath() -> None:
    y, x = np.indices((80, 80))
    read = abs(x - 25 - y / 3) < 13
    for length in (2, 5, 12):
        scores: dict[str, list[list[float]]] = {"without error_length": [], "with it": []}
        for seed in SEEDS:
            rng = np.random.default_rng(seed)
            truth, *members = smooth(rng, 33, 80, 12) + 0.3 * smooth(rng, 33, 80, 4)
            value = truth + 0.3 * smooth(rng, 1, 80, length)[0]
            table = pd.DataFrame({"variable": "u", "y": y[read], "x": x[read], "value": value[read], "sd": 0.3})
            for each, flags in zip(
                scores.values(), [[], ["--set", f"observations.u.error_length={length}"]], strict=True
            ):
                with tempfile.TemporaryDirectory() as name:
                    found, _ = analyse(Path(name) / "once", np.array(members), table, *flags)
                each.append(score(found[:, read], truth[read]))
        for method, each in scores.items():
            print(f"swath, errors of length {length}, {method}:", np.mean(each, 0).round(3), flush=True)


if __name__ == "__main__":
    swath()
    aquifer()
