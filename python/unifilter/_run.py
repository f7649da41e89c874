"""A whole experiment in one call."""

import datetime
import json
import tomllib
from collections.abc import Mapping
from typing import Any

import numpy as np

from . import _native, _results
from ._errors import InputError
from ._experiment import Experiment, Path, Source, Table
from ._filter import Backend, Smoothing, engine
from ._model import Model
from ._results import Belief, Moments, Result


def run(
    experiment: Experiment | Source,
    observations: "Table | None" = None,
    *,
    model: Model | None = None,
    overrides: Mapping[str, Any] | None = None,
    method: str | None = None,
    backend: Backend = "auto",
    seed: int = 1,
    threads: int = 0,
    forecast: float | str | datetime.timedelta | None = None,
    smooth: Smoothing = None,
    out: Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
    draws: int | None = None,
) -> Result:
    """Runs an experiment on its table or twin, as `unifilter run` does.

    The first four arguments are those of `Experiment`. `forecast` is how far to go past the last reading: model time,
    or with dates a span such as "2 weeks". `smooth` is "all", or the number of later cycles that each smoothed state
    uses. Files are written only with `out`; `resume` goes on from that folder's checkpoint and returns the new cycles
    alone. Ctrl-C stops the run after a cycle, and leaves `out` ready to resume. `draws` writes so many joint draws to
    `out`, which `to_arviz` reads.
    """
    if method is not None:
        overrides = {**(overrides or {}), "filter.method": method}
    if not isinstance(experiment, Experiment):
        experiment = Experiment(experiment, observations, model=model, overrides=overrides)
    elif observations is not None or model is not None or overrides:
        raise InputError("an `Experiment` is fixed; give it the observations, model and overrides when you make it")
    if draws is not None and draws < 1:
        raise InputError(f"cannot make {draws} draws: give 1 or more")
    if isinstance(forecast, datetime.timedelta):
        forecast = f"{forecast.total_seconds()} seconds"
    kept = tomllib.loads(experiment.to_toml()).get("output", {}).get("state")
    outcome = _native.run(
        experiment._native,
        engine(backend, seed, threads, smooth),
        (out, resume, overwrite, draws),
        None if forecast is None else str(forecast),
        None if kept is None else kept == "all",
    )
    layout, records = experiment._layout, outcome["estimates"]
    readings, log_likelihood, innovation, effective_share = np.frombuffer(records["health"]).reshape(-1, 4).T
    return Result(
        summary=json.loads(outcome["summary"]),
        time=_results.times(experiment, records),
        state={name: Moments(*arrays) for name, arrays in _results.states(layout, records, 2).items()},
        parameters={name: Belief(*arrays) for name, arrays in _results.parameters(layout, records).items()},
        readings=readings,
        log_likelihood=log_likelihood,
        innovation=innovation,
        effective_share=effective_share,
        particles=_results.particles(layout, outcome["particles"]),
        forecast=None if forecast is None else _results.forecast(experiment, outcome["forecast"]),
        smoothed=None if smooth is None else _results.smoothed(experiment, outcome["smoothed"]),
        derived={name: Belief(*arrays) for name, arrays in _results.derived(records, of_state=False).items()},
        posterior=_results.posterior(layout, outcome["draws"]),
    )
