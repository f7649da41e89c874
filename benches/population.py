"""Times populations of growing size: `python benches/population.py BINARY [SUBJECTS ...]`."""

import json
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

EXPERIMENT = """
model.equations = "dA/dt = -exp(lk) * A; dlk/dt = 0; dlv/dt = 0"
events = [{ file = "trial.csv", add = { A = "AMT" } }]

[state]
A = { mean = 0, sd = 0 }
lk = { mean = "log(K)", sd = "om_k" }
lv = { mean = "log(V)", sd = "om_v" }

[parameters]
K = { distribution = "log-normal", median = 0.3, log_sd = 1 }
V = { distribution = "log-normal", median = 8, log_sd = 1 }
om_k = { distribution = "log-normal", median = 0.3, log_sd = 0.7 }
om_v = { distribution = "log-normal", median = 0.3, log_sd = 0.7 }
sigma = { distribution = "log-normal", median = 0.5, log_sd = 0.7 }

[observations]
file = "trial.csv"
subject = "ID"
channels.DV = { of = "A / exp(lv)", sd = "sigma" }
"""


def trial(subjects: int) -> str:
    """A NONMEM table, from K = 0.2, V = 10, om_k = 0.3, om_v = 0.2 and sigma = 0.3."""
    rng = np.random.default_rng(subjects)
    rows = ["ID,TIME,AMT,DV,EVID,MDV"]
    for subject in range(1, subjects + 1):
        rate = 0.2 * np.exp(0.3 * rng.normal())
        volume = 10 * np.exp(0.2 * rng.normal())
        dose = round(rng.uniform(80, 120), 1)
        rows.append(f"{subject},0,{dose},.,1,1")
        for time in np.sort(rng.uniform(0.5, 12, 3)):
            reading = dose / volume * np.exp(-rate * time) + 0.3 * rng.normal()
            rows.append(f"{subject},{time:.5f},.,{reading:.3f},0,0")
    return "\n".join(rows) + "\n"


def measure(binary: str, subjects: int, folder: Path) -> str:
    (folder / "trial.csv").write_text(trial(subjects))
    (folder / "trial.toml").write_text(EXPERIMENT)
    command = [binary, "run", str(folder / "trial.toml"), "--threads", "1", "--json", "--out", str(folder / "out")]
    before = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime
    summary = json.loads(subprocess.run(command, check=True, capture_output=True).stdout)
    seconds = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime - before
    beliefs = ", ".join(f"{name} {own['mean']:.3g} ± {own['sd']:.1g}" for name, own in summary["parameters"].items())
    return f"{subjects} subjects, {summary['particles']} particles, {seconds:.1f} s: {beliefs}"


if __name__ == "__main__":
    for size in map(int, sys.argv[2:] or ["50", "500", "5000"]):
        with tempfile.TemporaryDirectory() as scratch:
            print(measure(sys.argv[1], size, Path(scratch)), flush=True)
