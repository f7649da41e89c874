"""Whether the stated uncertainties are right: of the parameters, of their means, and of smoothed states."""

import subprocess
import tempfile
from statistics import fmean, median, stdev

from . import cases
from .lab import Case, Lab, each
from .text import number, ratio, table

SCATTER_SEEDS = 12
SMOOTHING_SEEDS = 10


def calibration(lab: Lab) -> dict[str, str]:
    """The table that the ignored test prints, whether it passes or not."""
    words = "cargo test --test suite the_whole_study -- --ignored --nocapture".split()
    printed = subprocess.run(words, cwd=lab.docs.parent, stdout=subprocess.PIPE, text=True, check=False).stdout
    rows = [line[line.index("|") :] for line in printed.splitlines() if "|" in line]
    if not rows or not rows[-1].startswith("| all"):
        raise RuntimeError(f"{' '.join(words)}\n{printed}")
    return {"calibration": "\n".join(rows)}


def monte_carlo(lab: Lab) -> dict[str, str]:
    def row(case: Case) -> list[str]:
        with tempfile.TemporaryDirectory() as folder:
            subprocess.run([lab.binary, "simulate", *case.words, "--out", folder], capture_output=True, check=True)
            words = ["run", f"{folder}/experiment.toml"]
            runs = [lab.call([*words, "--seed", str(seed + 1)])["parameters"] for seed in range(SCATTER_SEEDS)]
        beliefs = [[run[name] for run in runs] for name in runs[0]]
        sds = [fmean(belief["sd"] for belief in own) for own in beliefs]
        stated = [fmean(belief["mc_error"] for belief in own) for own in beliefs]
        found = [stdev(belief["mean"] for belief in own) for own in beliefs]
        shares = [", ".join(ratio(x / sd) for x, sd in zip(errors, sds, strict=True)) for errors in (stated, found)]
        return [case.name, ", ".join(runs[0]), *shares]

    return {"monte_carlo": table(["case", "parameters", "stated", "scatter"], each(row, cases.SCATTER))}


def smoothing(lab: Lab) -> dict[str, str]:
    def row(entry: tuple[Case, str]) -> list[str]:
        case, lag = entry
        words = ["run", *case.words, "--smooth", lag]
        runs = [lab.kept("united", [*words, "--seed", str(seed + 1)]) for seed in range(SMOOTHING_SEEDS)]
        errors = [number(median(run[key] for run in runs)) for key in ("state_rmse", "smoothed_rmse")]
        return [case.name, lag, *errors, ratio(median(run["smoothed_spread"] / run["smoothed_rmse"] for run in runs))]

    heads = ["case", "`--smooth`", "state error", "smoothed error", "smoothed spread / error"]
    return {"smoothing": table(heads, each(row, cases.SMOOTHED))}
