"""What a filter reports, as numpy arrays."""

from __future__ import annotations

import datetime
import math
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
    """The state and the readings at later times. Arrays have shape (times,), and then a field's own."""

    time: Times
    state: dict[str, Belief[Array]]
    readings: dict[str, Belief[Array]] = field(default_factory=dict)
    """What each channel will read, noise included, in the units of its table."""


@dataclass(frozen=True)
class Smoothed:
    """The state at past cycles, given later readings too. Arrays have the shapes of a forecast's."""

    time: Times
    state: dict[str, Moments[Array]]


@dataclass(frozen=True)
class Diagnosis:
    """What a filter can tell of its own results so far."""

    doubts: list[str]
    """Each reason not to trust them, with what to try. A healthy filter has none."""
    monte_carlo_error: dict[str, float]
    """By how much each parameter's mean would vary with the filter's seed, in posterior sds."""
    unmoved: list[str]
    """The parameters whose posterior is still their prior."""
    confounded: list[tuple[str, str]]
    """The pairs of parameters of which the readings fix only a combination."""


@dataclass(frozen=True)
class Estimate:
    """The analysis after one batch of readings."""

    time: float | np.datetime64
    state: dict[str, Moments[Array]]
    """Of shape () for a scalar, and its own for a field. Empty after `Filter.step`."""
    parameters: dict[str, Belief[float]]
    readings: int
    """How many readings were used."""
    log_likelihood: float
    """Their log density given all earlier readings."""
    innovation: float
    """The root mean square of their quantile residuals: near 1 when all is well, NaN without readings."""
    effective_share: float
    """The particles' effective sample size as a share of their number; NaN without particles."""
    derived: dict[str, Belief[float]] = field(default_factory=dict)
    """The quantities of `[derived]` that the parameters decide. The others are in `state`."""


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
    smoothed: Smoothed | None = field(default=None, repr=False)
    posterior: dict[str, Array] = field(default_factory=dict, repr=False)
    """Equally weighted draws of each parameter, of shape (1, draws): one chain, as ArviZ takes it."""
    derived: dict[str, Belief[Array]] = field(default_factory=dict, repr=False)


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
    flat = np.frombuffer(records["state"])
    count = len(flat) // (statistics * layout.rows) if layout.rows else len(np.frombuffer(records["times"]))
    variables = layout.split(flat.reshape(count, statistics, layout.rows).swapaxes(0, 1))
    return variables | {
        name: array[:statistics] for name, array in derived(records, of_state=True, count=count).items()
    }


def parameters(layout: Layout, records: _native.Records) -> dict[str, Array]:
    """Each parameter's array: by statistic, then time."""
    flat = np.frombuffer(records["parameters"])
    columns = flat.reshape(len(np.frombuffer(records["times"])), len(layout.parameters), 4).transpose(1, 2, 0)
    return dict(zip(layout.parameters, columns, strict=True))


def derived(records: _native.Records, *, of_state: bool, count: int | None = None) -> dict[str, Array]:
    """Each derived quantity of one kind that all the times, or `count` of them, have: by statistic, then time."""
    count = len(np.frombuffer(records["times"])) if count is None else count
    arrays = {name: np.frombuffer(flat).reshape(-1, 4).T for name, kind, flat in records["derived"] if kind == of_state}
    return {name: array for name, array in arrays.items() if array.shape[1] == count}


def forecast(experiment: Experiment, records: _native.Records) -> Forecast:
    state = {name: Belief(*arrays) for name, arrays in states(experiment._layout, records, 4).items()}
    time, readings = times(experiment, records), {}
    for name, is_field, flat in records["channels"]:
        arrays = np.frombuffer(flat).reshape(len(time), 4, -1).swapaxes(0, 1)
        # A channel has the shape of the fields with as many cells, if they agree.
        shapes = {
            shape for shape in experiment._layout.shapes.values() if shape and math.prod(shape) == arrays.shape[2]
        }
        shape = shapes.pop() if len(shapes) == 1 else (-1,)
        readings[name] = Belief(*(arrays.reshape(4, len(time), *shape) if is_field else arrays[..., 0]))
    return Forecast(time, state, readings)


def smoothed(experiment: Experiment, records: _native.Records) -> Smoothed:
    state = {name: Moments(*arrays) for name, arrays in states(experiment._layout, records, 2).items()}
    return Smoothed(times(experiment, records), state)


def one_state(layout: Layout, records: _native.Records) -> dict[str, Moments[Array]]:
    return {name: Moments(arrays[0, 0, ...], arrays[1, 0, ...]) for name, arrays in states(layout, records, 2).items()}


def posterior(layout: Layout, flat: bytearray) -> dict[str, Array]:
    names = layout.parameters
    return dict(zip(names, np.frombuffer(flat).reshape(len(names), 1, -1), strict=True)) if names else {}


def particles(layout: Layout, flat: bytearray) -> Particles:
    weights, *values = np.frombuffer(flat).reshape(len(layout.parameters) + 1, -1)
    return Particles(dict(zip(layout.parameters, values, strict=True)), weights)
