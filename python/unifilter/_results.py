"""What a filter reports, as numpy arrays."""

from __future__ import annotations

import datetime
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np

from . import _native
from ._experiment import Experiment
from ._layout import Array, Layout, Times

T = TypeVar("T")


@dataclass(frozen=True)
class Moments(Generic[T]):
    """A mean and a standard deviation."""

    mean: T
    sd: T


@dataclass(frozen=True)
class Belief(Moments[T]):
    """The same, with the ends of the central 90% interval."""

    q05: T
    q95: T


@dataclass(frozen=True)
class Particles:
    """The parameters' joint posterior: each one's value in every particle, and weights that sum to 1."""

    values: dict[str, Array]
    weights: Array


@dataclass(frozen=True)
class Forecast:
    """The state at times after the last reading. Arrays have shape (times,), or (times, cells) for a field."""

    time: Times
    state: dict[str, Belief[Array]]


@dataclass(frozen=True)
class Estimate:
    """The analysis after one batch of readings."""

    time: float | np.datetime64
    state: dict[str, Moments[Array]]
    """Of shape () for a scalar, and (cells,) for a field."""
    parameters: dict[str, Belief[float]]
    readings: int
    """How many readings were used."""
    log_likelihood: float
    """Their log density given all earlier readings."""
    innovation: float
    """The root mean square of their misses over their predicted sds: near 1 when all is well, NaN without readings."""
    effective_share: float
    """The particles' effective sample size as a share of their number; NaN without particles."""


@dataclass(frozen=True)
class Result:
    """A whole run. The fields that an `Estimate` also has gain a first axis, the cycle."""

    summary: dict[str, Any]
    """What `summary.json` holds."""
    time: Times = field(repr=False)
    state: dict[str, Moments[Array]] = field(repr=False)
    parameters: dict[str, Belief[Array]] = field(repr=False)
    readings: Array = field(repr=False)
    log_likelihood: Array = field(repr=False)
    innovation: Array = field(repr=False)
    effective_share: Array = field(repr=False)
    particles: Particles = field(repr=False)
    """The parameters after the last cycle."""
    forecast: Forecast | None = field(repr=False)


def times(experiment: Experiment, records: _native.Records) -> Times:
    numbers = np.frombuffer(records["times"])
    dates = experiment._native.dates(numbers.tolist())
    return numbers if dates is None else np.array([_in_utc(date) for date in dates], dtype="datetime64[us]")


def _in_utc(label: str) -> datetime.datetime:
    """numpy has no time zones, so a date with an offset becomes UTC."""
    date = datetime.datetime.fromisoformat(label)
    return date.astimezone(datetime.UTC).replace(tzinfo=None) if date.tzinfo else date


def states(layout: Layout, records: _native.Records, statistics: int) -> dict[str, Array]:
    """Each variable's array: by statistic, then time, then cell."""
    return layout.split(np.frombuffer(records["state"]).reshape(-1, statistics, layout.rows).swapaxes(0, 1))


def parameters(layout: Layout, records: _native.Records) -> dict[str, Array]:
    """Each parameter's array: by statistic, then time."""
    flat = np.frombuffer(records["parameters"])
    columns = flat.reshape(len(np.frombuffer(records["times"])), len(layout.parameters), 4).transpose(1, 2, 0)
    return dict(zip(layout.parameters, columns, strict=True))


def forecast(experiment: Experiment, records: _native.Records) -> Forecast:
    state = {name: Belief(*arrays) for name, arrays in states(experiment._layout, records, 4).items()}
    return Forecast(times(experiment, records), state)


def particles(layout: Layout, flat: bytearray) -> Particles:
    weights, *values = np.frombuffer(flat).reshape(len(layout.parameters) + 1, -1)
    return Particles(dict(zip(layout.parameters, values, strict=True)), weights)
