"""Times unifilter beside particle MCMC on a particle filter in C, for two examples of the R package `pomp`.

A method's cost is its CPU time times the variance of its posterior means, in posterior variances, which is the time
that it needs for one independent draw. The baseline's tuning is not charged for.

    python benches/pmcmc_peer.py target/release/unifilter blowflies DATA

The folder DATA has tables from `pomp`, each with a header and in this order of columns:

    blowflies.csv           time (days 16, 18 and so on), y
    cholera.csv             time (the months from 1891 + 1/12 on), deaths
    cholera-covariates.csv  time, pop, dpop, trend, and the seasonal terms lb = log β and lo = log ω
"""

import argparse
import ctypes
import json
import math
import os
import shutil
import subprocess
import tempfile
import time
import tomllib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import numpy.typing as npt

Floats = npt.NDArray[np.float64]

SOURCES = Path(__file__).parent / "pmcmc"
FLAGS = ["-O3", "-march=native", "-mprefer-vector-width=512", "-ffast-math", "-shared", "-fPIC"]
# The best variance of the log-likelihood: for a random walk (Doucet, Pitt, Deligiannidis and Kohn 2015), and for
# proposals that are close to the posterior (Pitt, Silva, Giordani and Kohn 2012).
WALK_NOISE = 2.2
INDEPENDENT_NOISE = 0.85
# The best step of a noisy random walk, in posterior sds times √d (Sherlock, Thiery, Roberts and Rosenthal 2015).
STEP = 2.56
# Of the Student distribution that proposes independent draws.
FREEDOM = 10

rng = np.random.default_rng(1)


def table(path: Path) -> Floats:
    return np.loadtxt(path, delimiter=",", skiprows=1).T.copy()


class Posterior:
    """Of the parameters' logarithms."""

    def __init__(self, name: str, folder: Path) -> None:
        subprocess.run(["cc", *FLAGS, SOURCES / "filters.c", "-o", folder / "filters.so", "-lm"], check=True)
        self.filter = ctypes.CDLL(str(folder / "filters.so"))[name]
        self.filter.restype = ctypes.c_double
        self.state = rng.integers(1, 2**63, 4, dtype=np.uint64)
        experiment = tomllib.loads((folder / f"{name}.toml").read_text())
        self.names = list(experiment["parameters"])
        self.centre = np.log([prior["median"] for prior in experiment["parameters"].values()])
        self.spread = np.array([prior["log_sd"] for prior in experiment["parameters"].values()])
        self.readings = table(folder / f"{name}.csv")[1]
        start = [variable["mean"] for variable in experiment["state"].values()]
        if name == "blowflies":
            self.known = np.array(experiment["state"]["N"]["history"] + start, dtype=np.float64)
        else:
            times, *columns = table(folder / "cholera-covariates.csv")
            steps = 1891 + np.arange(20 * len(self.readings)) / 240
            pop, dpop, trend, lb, lo = (np.interp(steps, times, column) for column in columns)
            each_step = np.stack([pop, dpop, np.exp(lb - 0.00498 * trend), np.exp(lo)], axis=1)
            self.known = np.concatenate([start[:5], each_step.ravel()])

    def log_density(self, x: Floats, members: int) -> float:
        """The log of an unbiased estimate of prior times likelihood."""
        theta = np.exp(x)
        arrays = (theta.ctypes, self.known.ctypes, self.readings.ctypes)
        log_likelihood = self.filter(*arrays, len(self.readings), members, self.state.ctypes)
        log_prior = -0.5 * ((x - self.centre) / self.spread) ** 2 - np.log(math.sqrt(math.tau) * self.spread)
        return float(log_likelihood + log_prior.sum())

    def members(self, x: Floats, noise: float) -> int:
        """Those that give the log-likelihood this variance."""
        trial = 2048
        return round(trial * float(np.var([self.log_density(x, trial) for _ in range(100)], ddof=1)) / noise)


@dataclass
class Normal:
    mean: Floats
    root: Floats

    @staticmethod
    def of(draws: Floats, weights: Floats | None = None) -> "Normal":
        root = np.linalg.cholesky(np.cov(draws.T, aweights=weights)).astype(np.float64)
        return Normal(np.average(draws, axis=0, weights=weights), root)


@dataclass
class Chain:
    draws: Floats
    seconds: float

    def cost(self) -> float:
        return self.seconds / len(self.draws) * float(np.mean([autocorrelation_time(x) for x in np.exp(self.draws.T)]))


def autocorrelation_time(chain: Floats) -> float:
    """Summed up to the first correlation that is not positive."""
    centred = chain - chain.mean()
    correlations = np.correlate(centred, centred, "full")[len(chain) :] / (centred @ centred)
    return 1 + 2 * float(correlations[: np.argmax(correlations <= 0)].sum())


def walk(posterior: Posterior, shape: Normal, members: int, seconds: float) -> Chain:
    x, draws = shape.mean, []
    height = posterior.log_density(x, members)
    begun = time.process_time()
    while time.process_time() - begun < seconds:
        proposed = x + STEP / math.sqrt(len(x)) * shape.root @ rng.normal(size=len(x))
        new = posterior.log_density(proposed, members)
        if math.log(rng.random()) < new - height:
            x, height = proposed, new
        draws.append(x)
    return Chain(np.array(draws), seconds)


def independent(posterior: Posterior, shape: Normal, members: int, seconds: float) -> tuple[Chain, Floats, Floats]:
    """Also returns the proposals and their log weights, which are an importance sample."""
    size = len(shape.mean)
    constant = math.lgamma((FREEDOM + size) / 2) - math.lgamma(FREEDOM / 2) - size / 2 * math.log(FREEDOM * math.pi)
    constant -= np.log(np.diag(shape.root)).sum()
    proposals, log_weights, held = [], [], [0]
    begun = time.process_time()
    while time.process_time() - begun < seconds:
        z = rng.normal(size=size) / math.sqrt(rng.chisquare(FREEDOM) / FREEDOM)
        proposals.append(shape.mean + shape.root @ z)
        log_proposal = constant - (FREEDOM + size) / 2 * math.log1p(z @ z / FREEDOM)
        log_weights.append(posterior.log_density(proposals[-1], members) - log_proposal)
        accepted = math.log(rng.random()) < log_weights[-1] - log_weights[held[-1]]
        held.append(len(proposals) - 1 if accepted else held[-1])
    return Chain(np.array(proposals)[held], seconds), np.array(proposals), np.array(log_weights)


def tuned(posterior: Posterior, seconds: float) -> Normal:
    """Walks from the priors' medians, with steps that are fitted to the latter half of the way so far."""
    shape = Normal(posterior.centre, np.diag(posterior.spread / 20))
    draws = shape.mean + rng.normal(size=(20, len(shape.mean))) @ shape.root
    for _ in range(10):
        draws = np.concatenate([draws, walk(posterior, shape, 1024, seconds / 10).draws])
        kept = draws[len(draws) // 2 :]
        shape = Normal(draws[-1], Normal.of(kept + rng.normal(size=kept.shape) * posterior.spread / 100).root)
    _, proposals, log_weights = independent(posterior, Normal(kept.mean(0), 1.2 * shape.root), 2048, seconds / 2)
    return Normal.of(proposals, np.exp(log_weights - log_weights.max()))


def show(name: str, names: list[str], mean: Floats, sd: Floats) -> None:
    print(f"{name}:", ", ".join(f"{n} {m:.4g} ± {s:.3g}" for n, m, s in zip(names, mean, sd, strict=True)), flush=True)


def baseline(posterior: Posterior, seconds: float) -> None:
    shape = tuned(posterior, seconds / 5)
    members = posterior.members(shape.mean, INDEPENDENT_NOISE)
    chain, proposals, log_weights = independent(posterior, shape, members, seconds)
    weights = np.exp(log_weights - log_weights.max())
    exact = Normal.of(np.exp(proposals), weights)
    show("importance sampling", posterior.names, exact.mean, np.linalg.norm(exact.root, axis=1))
    log_evidence = log_weights.max() + math.log(weights.mean())
    print(f"  {weights.sum() ** 2 / (weights @ weights):.0f} effective draws; log evidence {log_evidence:.2f}")
    print(f"independent proposals, {members} members: {chain.cost():.3g} s a draw", flush=True)
    members = round(members * INDEPENDENT_NOISE / WALK_NOISE)
    chain = walk(posterior, Normal.of(proposals, weights), members, seconds)
    show("random walk", posterior.names, np.exp(chain.draws).mean(0), np.exp(chain.draws).std(0))
    print(f"  {members} members, {len(chain.draws)} steps: {chain.cost():.3g} s a draw", flush=True)


def ours(binary: str, experiment: Path, names: list[str], repeats: int) -> None:
    begun = os.times()
    runs = []
    for seed in range(1, repeats + 1):
        command = [binary, "run", str(experiment), "--json", "--threads", "1", "--seed", str(seed)]
        runs.append(json.loads(subprocess.run(command, check=True, capture_output=True).stdout))
    seconds = (sum(os.times()[2:4]) - sum(begun[2:4])) / repeats
    means, sds, errors = (
        np.array([[run["parameters"][name][key] for name in names] for run in runs])
        for key in ("mean", "sd", "mc_error")
    )
    show("unifilter", names, means.mean(0), sds.mean(0))
    evidence = np.array([run["log_likelihood"] for run in runs])
    trusted = sum(run["trusted"] for run in runs)
    print(f"  log evidence {evidence.mean():.2f} ± {evidence.std(ddof=1):.2f}; {trusted} of {repeats} runs trusted")
    scatter = float(np.mean(means.var(0, ddof=1) / sds.mean(0) ** 2))
    stated = float(np.mean((errors / sds) ** 2))
    print(f"  {seconds:.1f} s a run, for an error of {math.sqrt(scatter):.3f} sd ({math.sqrt(stated):.3f} stated)")
    print(f"  {seconds * scatter:.3g} s a draw")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("binary", help="the unifilter program")
    parser.add_argument("model", choices=["blowflies", "cholera"])
    parser.add_argument("data", type=Path, help="the folder of tables")
    parser.add_argument("--seconds", type=float, default=300, help="of each of the baseline's chains; 0 for none")
    parser.add_argument("--repeats", type=int, default=8, help="of unifilter; 0 for none")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for path in [SOURCES / f"{arguments.model}.toml", *arguments.data.glob(f"{arguments.model}*.csv")]:
            shutil.copy(path, folder)
        posterior = Posterior(arguments.model, folder)
        if arguments.seconds > 0:
            baseline(posterior, arguments.seconds)
        if arguments.repeats > 1:
            ours(arguments.binary, folder / f"{arguments.model}.toml", posterior.names, arguments.repeats)


if __name__ == "__main__":
    main()
