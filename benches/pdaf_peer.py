"""Times unifilter beside PDAF, tuned, on one thread: Sakov's Lorenz-96 and the Ginzburg-Landau plane.

It needs your own optimised build of PDAF 3 (github.com/PDAF/PDAF), with gfortran, Open MPI and OpenBLAS.

    python benches/pdaf_peer.py PDAF_FOLDER [--unifilter PATH] [CASE ...]

Each PDAF setting is tried on other seeds, and for a long ring on a shorter one. The fastest whose error
is within 2% of ours there is then timed in turns with unifilter; if there is none, the most accurate one is.
"""

import argparse
import json
import os
import statistics
import subprocess
import tempfile
from dataclasses import dataclass
from itertools import product
from pathlib import Path

HERE = Path(__file__).resolve().parent
OPTIONS = ["-O3", "-march=native", "-fdefault-real-8"]
# One thread, and no network for the lone MPI process.
ALONE = {
    "OPENBLAS_NUM_THREADS": "1",
    "OMP_NUM_THREADS": "1",
    "OMPI_MCA_ess_singleton_isolated": "1",
    "OMPI_MCA_btl": "self",
    "OMPI_MCA_pml": "ob1",
}
LEVEL = 1.02
SEEDS = (1, 2, 3)
TUNING_SEEDS = (11, 12)


@dataclass(frozen=True)
class Setting:
    root: str
    half_width: float
    forgetting: float
    domain: int

    def __str__(self) -> str:
        return f"{self.root}, half-width {self.half_width:g}, forgetting {self.forgetting:g}, domain {self.domain}"


@dataclass(frozen=True)
class Problem:
    shape: str
    side: int
    cycles: int


@dataclass(frozen=True)
class Figures:
    seconds: float
    error: float


def grid(root: str, widths: list[float], forgetting: list[float], domains: list[int]) -> list[Setting]:
    return [Setting(root, *choice) for choice in product(widths, forgetting, domains)]


SMALL = [
    *grid("cholesky", [30, 1000], [0.93, 0.96], [40]),
    *grid("cholesky", [14], [0.97], [10, 20]),
    *grid("serial", [10], [0.96], [1]),
]
RING = [*grid("cholesky", [14, 18], [0.96, 0.97], [10, 20, 25]), *grid("symmetric", [14], [0.97], [10])]
# A wider taper or less forgetting does better on a small plane, but loses the truth somewhere on a large one.
PLANE = [
    *grid("symmetric", [8], [0.94], [4, 8]),
    *grid("cholesky", [8], [0.94], [8]),
    *grid("symmetric", [11], [0.9], [8]),
]

# The problem that is timed, the one on which the settings are tried, and those settings.
CASES = {
    "ring-40": (Problem("ring", 40, 4000), Problem("ring", 40, 4000), SMALL),
    "ring-1e4": (Problem("ring", 10_000, 400), Problem("ring", 2000, 400), RING),
    "ring-1e5": (Problem("ring", 100_000, 100), Problem("ring", 2000, 400), RING),
    "plane": (Problem("plane", 256, 100), Problem("plane", 256, 100), PLANE),
}


def build(pdaf: Path, folder: Path) -> Path:
    """The driver, linked to the user's own library."""
    library = pdaf / "lib/libpdaf-d.a"
    if not library.is_file():
        raise SystemExit(f"{library} is missing: name the folder of a PDAF 3 that has been built")
    sources = [str(HERE / "pdaf" / f"{name}.f90") for name in ("models", "network", "twin")]
    link = [str(library), "-lopenblas", "-o", "twin"]
    wide = "-mprefer-vector-width=512"
    subprocess.run(["mpif90", *OPTIONS, wide, f"-I{pdaf}/include", *sources, *link], cwd=folder, check=True)
    return folder / "twin"


def theirs(driver: Path, problem: Problem, setting: Setting, seed: int) -> Figures:
    words = [driver, *vars(problem).values(), *vars(setting).values(), seed]
    done = subprocess.run(list(map(str, words)), env=os.environ | ALONE, capture_output=True, text=True, check=False)
    lines = [line.split() for line in done.stdout.splitlines() if line.startswith("result")]
    # A filter that has blown up stops the driver.
    return Figures(float(lines[0][1]), float(lines[0][2])) if lines else Figures(float("inf"), float("inf"))


def ours(binary: Path, problem: Problem, seed: int) -> Figures:
    side = problem.side
    example, keys = "lorenz96-sakov", {"state.x.size": side}
    if problem.shape == "plane":
        example = "ginzburg-landau"
        keys = {"grid.x.size": side, "grid.y.size": side, "twin.sites.station.stations": round(side * side / 10)}
    sets = [f"--set={key}={value}" for key, value in (keys | {"twin.cycles": problem.cycles}).items()]
    words = [str(binary), "run", example, *sets, f"--seed={seed}", "--backend=cpu", "--threads=1", "--json"]
    summary = json.loads(subprocess.run(words, capture_output=True, check=True).stdout)
    return Figures(summary["seconds"]["filter"] / summary["cycles"], summary["state_rmse"])


def typical(runs: list[Figures]) -> Figures:
    """Other work on the machine can only slow a run, so the fastest counts."""
    return Figures(min(run.seconds for run in runs), statistics.median(run.error for run in runs))


def tune(driver: Path, binary: Path, problem: Problem, settings: list[Setting]) -> Setting:
    bar = LEVEL * typical([ours(binary, problem, seed) for seed in TUNING_SEEDS]).error
    found = {own: typical([theirs(driver, problem, own, seed) for seed in TUNING_SEEDS]) for own in settings}
    for setting, figures in found.items():
        print(f"  {setting}: {1e3 * figures.seconds:.3g} ms, error {figures.error:.4f} against at most {bar:.4f}")
    level = [own for own in settings if found[own].error <= bar]
    return min(level, key=lambda own: found[own].seconds) if level else min(settings, key=lambda own: found[own].error)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("pdaf", type=Path)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--unifilter", type=Path, default=HERE.parent / "target/release/unifilter")
    arguments = parser.parse_intermixed_args()
    binary = arguments.unifilter.resolve()
    tuned: dict[Problem, Setting] = {}
    with tempfile.TemporaryDirectory() as folder:
        driver = build(arguments.pdaf.resolve(), Path(folder))
        for name in arguments.cases:
            problem, trial, settings = CASES[name]
            setting = tuned[trial] = tuned.get(trial) or tune(driver, binary, trial, settings)
            turns = [(ours(binary, problem, seed), theirs(driver, problem, setting, seed)) for seed in SEEDS]
            own, peer = (typical(list(side)) for side in zip(*turns, strict=True))
            sides = " | ".join(f"{1e3 * side.seconds:.3g} ms | {side.error:.4f}" for side in (own, peer))
            print(f"| {name} | {sides} | {peer.seconds / own.seconds:.1f} | {setting} |", flush=True)


if __name__ == "__main__":
    main()
