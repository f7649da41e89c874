"""Filters surface quasi-geostrophic turbulence through the Python API, with 20 members that start from the climate.

The benchmark is that of the score filter's authors (Bao, Chipilski, Liang, Zhang and Whitaker, arXiv:2404.00844), on
the equations of Tulloch and Smith (2009). Every cell is read each 12 hours. It needs the package.

    python scripts/turbulence.py direct|arctan                  # `united`, with nothing set
    python scripts/turbulence.py direct|arctan --letkf 3 0.5    # a LETKF's half-width in cells, and its relaxation
"""

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt

import unifilter

# Temperatures in K have the axes (..., surface, y, x), and their spectra (..., surface, l, k).
Floats = npt.NDArray[np.floating[Any]]
Spectra = npt.NDArray[np.complexfloating[Any, Any]]

SURFACES = ("ground", "lid")
CELLS = 64
MEMBERS = 20
CYCLES = 30
HOUR, DAY = 3600.0, 86400.0
INTERVAL, DT = 12 * HOUR, HOUR / 3
# Each with its expression and the sd of its noise.
OPERATORS: dict[str, tuple[str, Callable[[Floats], Floats], float]] = {
    "direct": ("{}", np.asarray, 1.0),
    "arctan": ("atan({})", np.arctan, 0.01),
}


class Eady:
    """Buoyancy on two rigid surfaces, with no potential vorticity between them, relaxed towards a zonal jet."""

    LENGTH, HEIGHT = 20_000e3, 10e3
    CORIOLIS, BUOYANCY_FREQUENCY = 1e-4, 1e-2
    SHEAR = 30.0  # m/s, from one surface to the other
    RELAXATION_TIME, DIFFUSION_TIME = 10 * DAY, DAY
    # The flow has ∂ψ/∂z = θ / this.
    KELVIN = CORIOLIS * 300 / 9.8
    # Products are taken on a grid half as fine again, so that they have no aliases. The authors' code leaves that
    # ratio's square in its advection, and so it is part of the benchmark.
    FINE = 3 * CELLS // 2
    SPEED_UP = (FINE / CELLS) ** 2

    def __init__(self) -> None:
        fundamental = 2 * np.pi / self.LENGTH
        self.rows = np.fft.fftfreq(CELLS, 1 / CELLS).astype(int)
        along_y, along_x = fundamental * self.rows[:, None], fundamental * np.arange(CELLS // 2)
        self.by_y, self.by_x = (1j * along_y).astype(np.complex64), (1j * along_x).astype(np.complex64)
        wavenumber = np.hypot(along_y, along_x)
        self.smoothing = np.exp(-DT / self.DIFFUSION_TIME * (2 * wavenumber / (CELLS * fundamental)) ** 8).astype("f4")

        # Between the surfaces ψ is a sum of cosh μz/H and sinh μz/H. A uniform temperature drives no flow.
        radius = self.BUOYANCY_FREQUENCY * self.HEIGHT / self.CORIOLIS
        mu = np.where(wavenumber > 0, radius * wavenumber, 1.0)
        scale = (wavenumber > 0) * self.HEIGHT / (self.KELVIN * mu * np.sinh(mu))
        self.inversion = (scale * np.array([[-np.cosh(mu), mu**0], [-(mu**0), np.cosh(mu)]])).astype("f4")

        amplitude = self.KELVIN * self.SHEAR * radius / (2 * self.HEIGHT) / np.tanh(radius * fundamental / 2)
        profile = -amplitude * np.cos(2 * np.pi * np.arange(CELLS) / CELLS)
        self.jet = self.analyse(np.tile(profile[:, None], CELLS))

    def analyse(self, values: Floats) -> Spectra:
        along_x = np.fft.rfft(values.astype("f4"), norm="forward")[..., : CELLS // 2]
        spectra: Spectra = np.fft.fft(along_x, axis=-2, norm="forward")[..., self.rows, :]
        return spectra

    def synthesise(self, spectra: Spectra, cells: int) -> Floats:
        padded = np.zeros((*spectra.shape[:-2], cells, CELLS // 2), np.complex64)
        padded[..., self.rows, :] = spectra
        return np.fft.irfft(np.fft.ifft(padded, axis=-2, norm="forward"), cells, norm="forward")

    def tendency(self, theta: Spectra) -> Spectra:
        """The flow has no divergence, so advection is that of the flux."""
        psi = (self.inversion * theta[..., None, :, :, :]).sum(-3)
        u, v, carried = (self.synthesise(own, self.FINE) for own in (-self.by_y * psi, self.by_x * psi, theta))
        advection = self.by_x * self.analyse(u * carried) + self.by_y * self.analyse(v * carried)
        tendency: Spectra = (self.jet - theta) / self.RELAXATION_TIME - self.SPEED_UP * advection
        return tendency

    def forecast(self, temperature: Floats) -> Floats:
        """One interval, in Runge-Kutta steps that each end with the hyperdiffusion's own."""
        theta = self.analyse(temperature)
        for _ in range(round(INTERVAL / DT)):
            slope = total = self.tendency(theta)
            for reach, weight in (0.5, 2), (0.5, 2), (1.0, 1):
                slope = self.tendency(theta + reach * DT * slope)
                total = total + weight * slope
            theta = self.smoothing * (theta + DT / 6 * total)
        return self.synthesise(theta, CELLS)

    def history(self, rng: np.random.Generator) -> Floats:
        """The 150 days that follow 100 of spin-up, interval by interval."""
        states: list[Floats] = [rng.normal(0, 0.3, (2, CELLS, CELLS))]
        while len(states) <= 250 * DAY / INTERVAL:
            states.append(self.forecast(states[-1]))
        return np.array(states[-round(150 * DAY / INTERVAL) :])


def start(model: Eady, members: Floats, operator: str, letkf: list[float] | None, seed: int) -> unifilter.Filter:
    """The first forecast is `members`. A LETKF's spread relaxes to its prior's (Whitaker and Hamill 2012)."""
    relaxation = letkf[1] if letkf else 0.0
    prior = members

    def forecast(step: unifilter.Step) -> dict[str, Any]:
        nonlocal prior
        if step.time > 0:
            analysis = np.stack([step.state[name] for name in SURFACES], 1)
            widening = relaxation * (prior.std(0) / analysis.std(0) - 1)
            prior = model.forecast(analysis + widening * (analysis - analysis.mean(0)))
        return {name: prior[:, n] for n, name in enumerate(SURFACES)}

    expression, _, sd = OPERATORS[operator]
    channels = {f"on_{name}": {"of": expression.format(f"{name}[i, j]"), "sd": sd} for name in SURFACES}
    method = {"method": "letkf", "localization": letkf[0], "inflation": 1} if letkf else {}
    experiment = {
        "model": {"dt": INTERVAL},
        "grid": {axis: {"size": CELLS, "boundary": "periodic"} for axis in "yx"},
        "state": {name: {"dims": ["y", "x"], "mean": 0, "sd": members.std()} for name in SURFACES},
        "observations": {"channels": channels},
        "filter": {"members": MEMBERS, **method},
    }
    return unifilter.Filter(unifilter.Experiment(experiment, model=forecast), seed=seed, backend="cpu", threads=1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("operator", choices=OPERATORS)
    parser.add_argument("--letkf", nargs=2, type=float, metavar=("HALF_WIDTH", "RELAXATION"))
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--cache", type=Path, help="keep the model's history in this folder, and reuse it")
    arguments = parser.parse_args()

    model = Eady()
    with tempfile.TemporaryDirectory() as scratch:
        file = Path(arguments.cache or scratch) / f"history-{arguments.seed}.npy"
        if not file.exists():
            np.save(file, model.history(np.random.default_rng(arguments.seed)))
        history = np.load(file)
    # The members come from the last 100 days, by when the flow has forgotten the truth's 15.
    rng = np.random.default_rng([arguments.seed, 1])
    members = rng.choice(history[-round(100 * DAY / INTERVAL) :], MEMBERS, replace=False)
    live = start(model, members, arguments.operator, arguments.letkf, arguments.seed)

    _, read, sd = OPERATORS[arguments.operator]
    scores = []
    for number, truth in enumerate(history[:CYCLES], 1):
        readings = {f"on_{name}": rng.normal(read(own), sd) for name, own in zip(SURFACES, truth, strict=True)}
        state = live.assimilate(number * INTERVAL, readings).state
        means, sds = np.array([[state[name].mean, state[name].sd] for name in SURFACES]).swapaxes(0, 1)
        scores.append(np.sqrt([np.mean((means - truth) ** 2), np.mean(sds**2)]))
    error, spread = np.mean(scores[CYCLES // 2 :], 0)
    print(f"first cycle: error {scores[0][0]:.3f} K; second half: error {error:.3f} K, spread {spread:.3f} K")


if __name__ == "__main__":
    main()
