"""Filters DAPPER's quasi-geostrophic ocean (Sakov and Oke 2008) through the Python API, with 25 members.

It needs the package, and `dapper` with its QG model compiled as the README in `dapper/mods/QG/f90` says.

    python scripts/ocean.py filter      # the simulator as a `Filter`'s model
    python scripts/ocean.py analyse     # the simulator cycled through `analyse`
"""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
import numpy.typing as npt
import pandas as pd
import xarray as xr
from dapper.mods import QG
from dapper.mods.QG import sakov2008

import unifilter

Floats = npt.NDArray[np.float64]
Cells = npt.NDArray[np.int64]
# From a cycle's number, the cells that are read and their readings, to the state's mean and sd.
Cycle = Callable[[int, Cells, Floats], tuple[Floats, Floats]]

SIDE = 129
MEMBERS = 25
INTERVAL = 5.0
SD = 2.0
CYCLES = 300
BURN_IN = 50


def advance(states: Floats) -> Floats:
    return np.array([sakov2008.model.step_1(state.ravel(), 0.0, INTERVAL) for state in states]).reshape(states.shape)


def by_filter(start: Floats, seed: int) -> Cycle:
    def model(step: unifilter.Step) -> dict[str, Any]:
        # The members start from the model's own states, which no normal prior describes.
        return {"psi": advance(start if step.time == 0 else step.state["psi"])}

    experiment = {
        "model": {"dt": INTERVAL},
        "grid": {axis: {"size": SIDE, "boundary": "zero"} for axis in "yx"},
        "state": {"psi": {"dims": ["y", "x"], "mean": start.mean(0), "sd": start.std(0)}},
        "observations": {"channels": {"track": {"of": "psi[i, j]", "sd": SD}}},
        "filter": {"members": MEMBERS},
    }
    live = unifilter.Filter(unifilter.Experiment(experiment, model=model), seed=seed)

    def cycle(number: int, cells: Cells, values: Floats) -> tuple[Floats, Floats]:
        psi = live.assimilate(number * INTERVAL, {"track": dict(zip(cells, values, strict=True))}).state["psi"]
        return psi.mean, psi.sd

    return cycle


def by_analyse(members: Floats, _: int) -> Cycle:
    previous = None

    def cycle(_: int, cells: Cells, values: Floats) -> tuple[Floats, Floats]:
        nonlocal previous
        forecast = xr.Dataset({"psi": (("member", "y", "x"), advance(members))})
        table = pd.DataFrame({"variable": "psi", "y": cells // SIDE, "x": cells % SIDE, "value": values, "sd": SD})
        previous = unifilter.analyse(forecast, table, previous=previous)
        members[:] = previous.ensemble.psi.to_numpy()
        return members.mean(0), members.std(0, ddof=1)

    return cycle


def main() -> None:
    routes = {"filter": by_filter, "analyse": by_analyse}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("route", choices=routes)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    rng = np.random.default_rng(arguments.seed)
    states = rng.permutation(np.load(QG.sample_filename)["sample"]).reshape(-1, SIDE, SIDE)
    truth = states[:1]
    cycle = routes[arguments.route](states[1 : 1 + MEMBERS].copy(), arguments.seed)
    scores = []
    for number in range(1, CYCLES + 1):
        truth = advance(truth)
        cells = sakov2008.obs_inds(number - 1)
        mean, sd = cycle(number, cells, rng.normal(truth.ravel()[cells], SD))
        scores.append(np.sqrt([np.mean((mean - truth) ** 2), np.mean(sd**2)]))
        if number % BURN_IN == 0:
            print("cycle {}: error {:.3f}, spread {:.3f}".format(number, *np.mean(scores[-BURN_IN:], 0)), flush=True)
    print("after the burn-in: error {:.3f}, spread {:.3f}".format(*np.mean(scores[BURN_IN:], 0)))


if __name__ == "__main__":
    main()
