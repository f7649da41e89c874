"""Runs unifilter beside its peers on the same threads, and prints the ratios.

python benches/targets.py [--unifilter PATH] [--threads N] [TARGET ...]
"""

import argparse
import csv
import json
import os
import statistics
import subprocess
import tempfile
import time
import tomllib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any

import numpy as np
import peers
import torch
from threadpoolctl import threadpool_limits


@dataclass(frozen=True)
class Unifilter:
    binary: str
    threads: int

    def call(self, line: str) -> dict[str, Any]:
        """A command's JSON, with the process's peak memory as `gibibytes`."""
        # Lets the peers' threads stop spinning.
        time.sleep(0.3)
        words = [self.binary, *line.split(), "--threads", str(self.threads), "--json"]
        with tempfile.NamedTemporaryFile("r") as peak:
            # A child of this process would start with PyTorch's memory counted against it.
            timed = ["/usr/bin/time", "--format=%M", f"--output={peak.name}", *words]
            done = subprocess.run(timed, capture_output=True, text=True, check=False)
            if done.returncode != 0:
                raise SystemExit(f"{' '.join(words)} failed:\n{done.stderr}")
            return {**json.loads(done.stdout), "gibibytes": int(peak.read()) / 2**20}

    def run(self, example: str, seed: int = 1, keys: str = "") -> dict[str, Any]:
        """A run's summary, with the mean seconds of a cycle as `cycle`."""
        settings = " ".join(f"--set {key}" for key in keys.split())
        summary = self.call(f"run {example} --backend cpu --seed {seed} {settings}")
        return summary | {"cycle": summary["seconds"]["filter"] / summary["cycles"]}


def fastest(work: Callable[[], object], seconds: float = 1.0) -> float:
    """The least of at least three timings."""
    timings: list[float] = []
    while len(timings) < 3 or sum(timings) < seconds:
        start = time.perf_counter()
        work()
        timings.append(time.perf_counter() - start)
    return min(timings)


def show(what: str, figures: str, ratio: float) -> None:
    print(f"| {what} | {figures} | {ratio:.3g} |", flush=True)


@cache
def pseudo_step_seconds(d: int) -> dict[str, float]:
    """Of each eager form, for 20 members. At a large d a few steps are timed, which all cost the same."""
    members = 3 * torch.sin(0.9 * torch.arange(d)) + 0.3 * torch.randn(20, d)
    steps = list(peers.schedule(200))[: 200 if d <= 10_000 else 8]
    given = (torch.randn(20, d), members, torch.atan(members[0]), 0.05)
    forms = {"plain": peers.paired_plain, "in-place": peers.paired_in_place}
    results = []
    for form in forms.values():
        torch.manual_seed(1)
        results.append(form(*given, steps[:2]))
    torch.testing.assert_close(results[0], results[1], atol=1e-3, rtol=1e-3)
    return {name: fastest(partial(form, *given, steps)) / len(steps) for name, form in forms.items()}


def paired(ours: Unifilter) -> None:
    """Our time is that of a whole `ensf` cycle, forecast included; PyTorch's is of its pseudo-steps alone."""
    for d, cycles in (10_000, 20), (1_000_000, 1):
        keys = f"state.x.size={d} twin.cycles={cycles} filter.method=ensf filter.schedule=authors"
        step = ours.run("lorenz96-arctan", keys=f"{keys} filter.pseudo_steps=200")["cycle"] / 200
        for form, peer in pseudo_step_seconds(d).items():
            figures = f"{20e-6 * d / step:.0f} against {20e-6 * d / peer:.0f} M element-steps/s"
            show(f"`ensf`, d = {d:,}; {form} PyTorch", figures, peer / step)


def score(ours: Unifilter) -> None:
    for members, d in (200, 200), (1000, 1000), (4096, 256):
        z, u = torch.randn(2, members, d) * d**-0.25
        forms = [partial(form, z, u, 0.5, 0.25) for form in (peers.score_attention, peers.score_products)]
        torch.testing.assert_close(forms[0](), forms[1](), atol=1e-4, rtol=1e-3)
        attention, products = (4e-9 * members**2 * d / fastest(form) for form in forms)
        found = ours.call(f"bench --backend cpu --kernels score --sizes {d}x{members} --seconds 1")["results"][0]
        figures = f"{found['gflops']:.0f} GFLOP/s against {attention:.0f} (attention) and {products:.0f} (products)"
        show(f"score, J = {members:,}, d = {d:,}", figures, found["gflops"] / max(attention, products))


def cycle(ours: Unifilter) -> None:
    for d, cycles, steps in (10_000, 150, 200), (1_000_000, 30, 500):
        run = ours.run("lorenz96-arctan", keys=f"state.x.size={d} twin.cycles={cycles}")
        for form, peer in pseudo_step_seconds(d).items():
            figures = f"{run['cycle']:.3g} s (error {run['state_rmse']:.3f}) against {steps * peer:.3g} s"
            show(f"`united` cycle, d = {d:,}; {steps} {form} steps", figures, steps * peer / run["cycle"])


def read_twin(folder: Path) -> tuple[peers.Floats, list[peers.Readings], peers.Floats]:
    """The first guess, the readings and the truth that `unifilter simulate` wrote."""
    guess = tomllib.loads((folder / "experiment.toml").read_text())["state"]["x"]["mean"]
    cycles = []
    with (folder / "observations.csv").open() as table:
        for _, rows in groupby(csv.DictReader(table), lambda row: row["time"]):
            sites, curved, values = zip(
                *((r["index"], r["channel"] == "arctan", r["value"]) for r in rows), strict=True
            )
            cycles.append(peers.Readings(np.array(sites, np.int64), np.array(curved), np.array(values, np.float32)))
    truth = np.loadtxt(folder / "truth.csv", np.float32, delimiter=",", skiprows=1, usecols=3)
    return np.array(guess, np.float32), cycles, truth.reshape(-1, len(guess))[-len(cycles) :]


def enkf(ours: Unifilter) -> None:
    """Medians over seeds, on the same truths and readings."""
    found = []
    for seed in range(1, 10):
        with tempfile.TemporaryDirectory() as folder:
            simulate = [ours.binary, "simulate", "paper-lorenz96", "--seed", str(seed), "--out", folder]
            subprocess.run(simulate, check=True, capture_output=True)
            guess, cycles, truth = read_twin(Path(folder))
        peer = partial(peers.augmented_enkf, guess, cycles, 1000, seed)
        error = np.sqrt(((peer() - truth) ** 2).mean(1))[len(cycles) // 2 :].mean()
        runs = [ours.run("paper-lorenz96", seed=seed, keys="filter.members=50") for _ in range(3)]
        found.append((min(run["seconds"]["filter"] for run in runs), runs[0]["state_rmse"], fastest(peer, 0), error))
    seconds, error, peer_seconds, peer_error = map(statistics.median, zip(*found, strict=True))
    figures = f"{1e3 * seconds:.1f} ms (error {error:.4f}) against {1e3 * peer_seconds:.0f} ms ({peer_error:.4f})"
    show("`paper-lorenz96`, 50 members; numpy EnKF with 1,000", figures, peer_seconds / seconds)


def parameters(ours: Unifilter) -> None:
    # Somewhere on so long a ring, the paper's steps of Euler would overflow.
    keys = "state.x.size=1000000 filter.members=20 model.integrator=rk4"
    unknown = ours.run("paper-lorenz96", keys=keys)
    known = ours.run(
        "paper-lorenz96", keys=f"{keys} model.constants.lambda=2 model.constants.gamma=5 model.constants.F=8"
    )
    figures = f"{unknown['cycle']:.3g} s against {known['cycle']:.3g} s"
    show("`paper-lorenz96`, d = 1,000,000; known parameters", figures, unknown["cycle"] / known["cycle"])
    show("its peak memory", "GiB", unknown["gibibytes"])


def scaling(ours: Unifilter) -> None:
    """The first three cycles at each size. More members earn a wider taper, so J is also tried with it fixed."""
    by_d, by_j = [(10**5, 20), (10**6, 20), (10**7, 20)], [(1000, 100), (1000, 1000), (1000, 10_000)]
    for sizes, fixed in (by_d, ""), (by_j, ""), (by_j, "filter.localization=7"):
        keys = f"twin.cycles=3 {fixed}"
        runs = [ours.run("lorenz96-arctan", keys=f"{keys} state.x.size={d} filter.members={j}") for d, j in sizes]
        for (a, b), (small, large) in zip(pairwise(runs), pairwise(sizes), strict=True):
            what = f"d = {small[0]:,}, J = {small[1]:,} to d = {large[0]:,}, J = {large[1]:,}"
            what += f"; `{fixed}`" if fixed else ""
            for name, key, unit in ("time", "cycle", "s"), ("memory", "gibibytes", "GiB"):
                show(f"{name}, {what}", f"{a[key]:.3g} to {b[key]:.3g} {unit}", b[key] / a[key])


def best_figures(reports: list[dict[str, Any]]) -> tuple[float, dict[str, float]]:
    """Of several `bench` reports: the highest peak, and each kernel's least seconds."""
    rows = zip(*(report["results"] for report in reports), strict=True)
    peak = max(report["devices"][0]["peak_gflops"] for report in reports)
    return peak, {same[0]["kernel"]: min(result["seconds"] for result in same) for same in rows}


def threads(ours: Unifilter) -> None:
    """Each ratio is the gain from one thread to all, over that of a loop of multiply-adds."""
    for kernels, size in ("propagate,paired,sweep,cycle", "100000x20"), ("score", "1000x1000"):
        line = f"bench --backend cpu --kernels {kernels} --sizes {size} --seconds 0.5"
        # The sides take turns. In a single run a stall of the loop would let any kernel pass.
        turns = [(replace(ours, threads=1).call(line), ours.call(line)) for _ in range(4)]
        (peak_one, one), (peak_many, many) = (best_figures(list(side)) for side in zip(*turns, strict=True))
        pure = peak_many / peak_one
        for kernel, seconds in one.items():
            gain = seconds / many[kernel]
            show(f"{ours.threads} threads, `{kernel}` at {size}", f"{gain:.2f} against {pure:.2f}", gain / pure)


def main() -> None:
    targets = {target.__name__: target for target in (paired, score, cycle, enkf, parameters, scaling, threads)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("targets", nargs="*", metavar="TARGET", help=f"of {', '.join(targets)}; by default all")
    parser.add_argument("--unifilter", default="target/release/unifilter", help="a release build")
    parser.add_argument("--threads", type=int, default=os.cpu_count(), help="for every side")
    arguments = parser.parse_args()
    if unknown := set(arguments.targets) - set(targets):
        parser.error(f"no such target: {', '.join(sorted(unknown))}")
    torch.set_num_threads(arguments.threads)
    print(f"PyTorch {torch.__version__}, numpy {np.__version__}, {arguments.threads} threads\n")
    print("| work | ours against the peer | ratio |\n|---|---|---|")
    with torch.inference_mode(), threadpool_limits(arguments.threads):
        for name in arguments.targets or targets:
            targets[name](Unifilter(arguments.unifilter, arguments.threads))


if __name__ == "__main__":
    main()
