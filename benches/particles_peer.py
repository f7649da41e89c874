"""Times unifilter beside the PMMH and SMC² of the Python package `particles`, at equal Monte Carlo error.

The model is a census: a Ricker population with process noise, counted with Poisson error, and three
unknown parameters. A method's cost is its CPU time times the variance of its posterior means, in
posterior variances, which is the time that it needs for one independent draw. unifilter's inner filter
also has a small bias, so its cost is given a second time with its whole error from the exact posterior.

    pip install particles
    python benches/particles_peer.py target/release/unifilter
"""

import argparse
import json
import math
import resource
import subprocess
import tempfile
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt
import particles
from particles import distributions, mcmc, smc_samplers, state_space_models

Floats = npt.NDArray[np.float64]

# Each parameter's median and the sd of its logarithm.
PRIORS = {"growth": (0.6, 0.7), "capacity": (200.0, 0.5), "sigma": (0.22, 0.7)}
START = (5.2, 0.5)
YEARS = 30


def simulate() -> Floats:
    rng = np.random.default_rng(1)
    x, counts = START[0], []
    for _ in range(YEARS):
        x += 0.7 * (1 - math.exp(x) / 190) + 0.25 * rng.normal()
        counts.append(rng.poisson(math.exp(x)))
    return np.array(counts, dtype=np.float64)


class Census(state_space_models.StateSpaceModel):  # type: ignore[misc]
    """On the logarithms of the parameters. Its first time has no reading, as unifilter's start has none."""

    def PX0(self) -> Any:
        return distributions.Normal(*START)

    def PX(self, t: int, before: Floats) -> Any:
        mean = before + math.exp(self.growth) * (1 - np.exp(before - self.capacity))
        return distributions.Normal(mean, math.exp(self.sigma))

    def PY(self, t: int, before: Floats, x: Floats) -> Any:
        return Count(x, t > 0)


@dataclass
class Count:
    """A Poisson count, written out because scipy's general routine would take most of the peer's time."""

    log_mean: Floats
    is_read: bool

    def logpdf(self, y: float) -> Floats:
        if not self.is_read:
            return np.zeros_like(self.log_mean)
        return y * self.log_mean - np.exp(self.log_mean) - math.lgamma(y + 1)


@dataclass
class Result:
    name: str
    seconds: float
    mean: Floats
    sd: Floats
    squared_error: Floats

    def cost(self) -> float:
        return self.seconds * float(np.mean(self.squared_error / self.sd**2))


def from_repeats(name: str, seconds: float, runs: list[list[Floats]]) -> Result:
    means, sds = np.array(runs).transpose(1, 0, 2)
    return Result(name, seconds / len(runs), means.mean(0), sds.mean(0), means.var(0, ddof=1))


def natural(theta: Any) -> Floats:
    logs: Floats = np.array([theta[name] for name in PRIORS])
    return np.exp(logs)


def prior() -> Any:
    return distributions.StructDist({name: distributions.Normal(math.log(m), sd) for name, (m, sd) in PRIORS.items()})


def ours(binary: str, counts: Floats, repeats: int) -> Result:
    lines = [
        'model.equations = "next x = x + growth * (1 - exp(x) / capacity)"',
        f'state.x = {{ mean = {START[0]}, sd = {START[1]}, noise = "sigma" }}',
        'observations = { file = "counts.csv", channels.y = { of = "exp(x)", distribution = "poisson" } }',
    ]
    for name, (median, sd) in PRIORS.items():
        lines.append(f'parameters.{name} = {{ distribution = "log-normal", median = {median}, log_sd = {sd} }}')
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "census.toml").write_text("\n".join(lines))
        Path(folder, "counts.csv").write_text("time,y\n" + "".join(f"{t},{y}\n" for t, y in enumerate(counts, 1)))
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        runs = []
        for seed in range(repeats):
            command = [binary, "run", f"{folder}/census.toml", "--json", "--threads", "1", "--seed", str(seed)]
            found = json.loads(subprocess.run(command, check=True, capture_output=True).stdout)["parameters"]
            runs.append([np.array([found[name][moment] for name in PRIORS]) for moment in ("mean", "sd")])
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return from_repeats("unifilter", after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, runs)


def pmmh(data: Floats, members: int, steps: int) -> Result:
    """The first fifth of the chain adapts its steps, and is not charged for."""
    start = np.array([tuple(math.log(PRIORS[name][0]) for name in sorted(PRIORS))], dtype=prior().dtype)
    chain = mcmc.PMMH(
        ssm_cls=Census, prior=prior(), data=data, Nx=members, niter=steps, theta0=start, rw_cov=0.02 * np.eye(3)
    )
    begun = time.process_time()
    chain.run()
    seconds = 0.8 * (time.process_time() - begun)
    draws = natural(chain.chain.theta)[:, steps // 5 :]
    squared_error = np.array([row.var() * autocorrelation_time(row) / len(row) for row in draws])
    return Result(f"PMMH, {members} members", seconds, draws.mean(1), draws.std(1), squared_error)


def autocorrelation_time(chain: Floats) -> float:
    """Summed up to the first correlation that is not positive."""
    centred = chain - chain.mean()
    correlations = np.correlate(centred, centred, "full")[len(chain) :] / (centred @ centred)
    return 1 + 2 * float(correlations[: np.argmax(correlations <= 0)].sum())


def smc2(data: Floats, members: int, repeats: int) -> Result:
    begun = time.process_time()
    runs = []
    for _ in range(repeats):
        model = smc_samplers.SMC2(ssm_cls=Census, prior=prior(), data=data, init_Nx=members, len_chain=4)
        sampler = particles.SMC(fk=model, N=50)
        sampler.run()
        draws = natural(sampler.X.theta)
        mean = draws @ sampler.W
        runs.append([mean, np.sqrt((draws - mean[:, None]) ** 2 @ sampler.W)])
    return from_repeats(f"SMC², {members} members", time.process_time() - begun, runs)


def log_likelihood(counts: Floats, growth: Floats, capacity: Floats, sigma: Floats) -> Floats:
    """For each draw of the parameters, but for a constant: by quadrature on nodes about each count."""
    nodes = START[0] + START[1] * np.linspace(-6, 6, 200)
    mass = np.tile(np.exp(-0.5 * ((nodes - START[0]) / START[1]) ** 2), (len(growth), 1))
    total = np.zeros(len(growth))
    for y in counts:
        mean = nodes + growth[:, None] * (1 - np.exp(nodes) / capacity[:, None])
        nodes = math.log(y) + np.linspace(-6, 6, 25) / math.sqrt(y)
        steps = np.exp(-0.5 * ((nodes - mean[..., None]) / sigma[:, None, None]) ** 2) / sigma[:, None, None]
        mass = np.einsum("ka,kab->kb", mass, steps) * np.exp(Count(nodes, is_read=True).logpdf(y))
        found = mass.sum(1) + 1e-300
        mass /= found[:, None]
        total += np.log(found)
    return total


def exact_mean(counts: Floats, near: Result) -> Floats:
    """By the trapezoid rule in the parameters' logarithms, over eight sds on either side of a rough answer."""
    axes = [math.log(m) + sd / m * np.linspace(-8, 8, 21) for m, sd in zip(near.mean, near.sd, strict=True)]
    logs = np.array(np.meshgrid(*axes)).reshape(3, -1)
    medians, sds = np.array(list(PRIORS.values())).T
    log_prior = -0.5 * (((logs.T - np.log(medians)) / sds) ** 2).sum(1)
    log_weights = log_likelihood(counts, *np.exp(logs)) + log_prior
    mean: Floats = np.average(np.exp(logs), axis=1, weights=np.exp(log_weights - log_weights.max()))
    return mean


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("binary", help="the unifilter program")
    parser.add_argument("--steps", type=int, default=10000, help="of each PMMH chain")
    parser.add_argument("--repeats", type=int, default=12, help="of SMC², and half those of unifilter")
    arguments = parser.parse_args()
    counts = simulate()
    data = np.concatenate([[0.0], counts])
    np.random.seed(1)  # noqa: NPY002, since `particles` draws from numpy's global generator
    pmmh(data, 100, 20)  # Compiles its resampling.

    results = [ours(arguments.binary, counts, 2 * arguments.repeats)]
    exact = exact_mean(counts, results[0])
    whole_error = results[0].squared_error + (results[0].mean - exact) ** 2
    results.append(replace(results[0], name="unifilter, with its bias", squared_error=whole_error))
    print("exact means:", ", ".join(f"{name} {mean:.3g}" for name, mean in zip(PRIORS, exact, strict=True)))
    results += [pmmh(data, members, arguments.steps) for members in (200, 800)]
    results.append(smc2(data, 400, arguments.repeats))
    for result in results:
        beliefs = zip(PRIORS, result.mean, result.sd, strict=True)
        moments = ", ".join(f"{name} {mean:.3g} ± {sd:.2g}" for name, mean, sd in beliefs)
        error = math.sqrt(result.cost() / result.seconds)
        print(f"{result.name}: {result.seconds:.2f} s for an error of {error:.3f} sd; {moments}")
        print(f"  {1000 * result.cost():.3g} ms a draw, {result.cost() / results[0].cost():.0f} times unifilter's")


if __name__ == "__main__":
    main()
