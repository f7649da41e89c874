"""A filter that is fed one batch of readings at a time."""

import datetime
import sys
from collections.abc import Iterable, Mapping
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from . import _native, _results
from ._errors import InputError
from ._experiment import Experiment, Source
from ._layout import Array
from ._results import Belief, Estimate, Forecast, Moments, Particles

Backend: TypeAlias = Literal["auto", "gpu", "cpu", "reference"]
Time: TypeAlias = float | str | datetime.date | np.datetime64
Readings: TypeAlias = ArrayLike | Mapping[int, float] | None


def engine(backend: Backend, seed: int, threads: int) -> tuple[str, int, int]:
    if not (0 <= seed < 2**64 and threads >= 0):
        raise InputError(f"`seed` must be from 0 to 2**64 - 1 and `threads` at least 0, not {seed} and {threads}")
    return backend, seed, threads


class Filter:
    """A running estimate of a model's state and parameters. It starts at the prior, and reads no table."""

    def __init__(
        self, experiment: Experiment | Source, *, backend: Backend = "auto", seed: int = 1, threads: int = 0
    ) -> None:
        self._experiment = experiment if isinstance(experiment, Experiment) else Experiment(experiment)
        self._layout = self._experiment._layout
        self._native = _native.Filter(self._experiment._native, engine(backend, seed, threads))

    def assimilate(
        self,
        time: Time,
        readings: Mapping[str, Readings] | None = None,
        *,
        sd: Mapping[str, ArrayLike] | None = None,
        inputs: Mapping[str, float] | None = None,
    ) -> Estimate:
        """Forecasts to `time`, a model time or a date, and takes in the readings of that time.

        A channel's reading is a number. That of a channel that uses `i` is an array with a value for every cell, or a
        dict or Series from index to value. NaN and None are missing. `sd` replaces a channel's own, and `inputs` sets
        known inputs from this time on. After an `InputError` about these arguments the filter is as it was.
        """
        values, sds, known = ({} if given is None else dict(given.items()) for given in (readings, sd, inputs))
        if unread := sds.keys() - values.keys():
            raise InputError(f"`sd` names {sorted(unread)}, and `readings` does not")
        records = self._native.assimilate(
            _time(time),
            [(name, self._pack(name, value, sds.get(name))) for name, value in values.items()],
            [(name, float(_numbers(name, value))) for name, value in known.items()],
        )
        state, parameters = _results.states(self._layout, records, 2), _results.parameters(self._layout, records)
        count, log_likelihood, innovation, effective_share = np.frombuffer(records["health"]).tolist()
        return Estimate(
            time=_results.times(self._experiment, records)[0],
            state={name: Moments(arrays[0, 0, ...], arrays[1, 0, ...]) for name, arrays in state.items()},
            parameters={name: Belief(*arrays[:, 0].tolist()) for name, arrays in parameters.items()},
            readings=int(count),
            log_likelihood=log_likelihood,
            innovation=innovation,
            effective_share=effective_share,
        )

    def forecast(self, times: Iterable[Time] | Time) -> Forecast:
        """The state at each of `times`, which rise from the last batch's. The filter itself stays where it is."""
        each = times if isinstance(times, Iterable) and not isinstance(times, str) else [times]
        return _results.forecast(self._experiment, self._native.forecast([_time(time) for time in each]))

    @property
    def particles(self) -> Particles:
        """The parameters' joint posterior now."""
        return _results.particles(self._layout, self._native.particles())

    def _pack(self, name: str, readings: Any, sd: Any) -> tuple[float, float] | bytes:
        if hasattr(readings, "items"):
            pairs = list(readings.items())
            indices = _numbers(name, [index for index, _ in pairs])
            values = _numbers(name, [value for _, value in pairs])
            if not np.all((indices >= 0) & (indices == np.floor(indices))):
                raise InputError(f"the indices of `{name}` must be whole numbers from 0")
            if hasattr(sd, "items"):
                sd = [sd.get(index) for index, _ in pairs]
        else:
            values = _numbers(name, readings)
            indices = np.arange(values.size, dtype=np.float64)
            if values.shape not in ((), (self._layout.cells,)):
                raise InputError(
                    f"the readings of `{name}` have shape {values.shape}; give a number, or for a field a value for "
                    f"each of its {self._layout.cells} cells, with NaN where there is none"
                )
        sds = _numbers(name, sd)
        if sds.shape not in ((), values.shape):
            raise InputError(f"the sd of `{name}` has shape {sds.shape}, and its readings {values.shape}")
        if values.ndim == 0:
            return float(values), float(sds)
        return np.column_stack(np.broadcast_arrays(indices, values, sds)).tobytes()


def _time(time: Time) -> float | str:
    if isinstance(time, np.timedelta64 | datetime.timedelta):
        raise InputError(f"{time!r} is a length of time; give a model time or a date")
    return str(time) if isinstance(time, str | datetime.date | np.datetime64) else float(time)


def _numbers(name: str, given: Any) -> Array:
    """Doubles, with NaN for whatever Python, numpy or pandas marks as missing."""
    values = np.asanyarray(given)
    if values.dtype == object and (pandas := sys.modules.get("pandas")):
        values = np.where(pandas.isna(values), np.nan, values)
    try:
        return np.asarray(np.ma.filled(values.astype(np.float64), np.nan))
    except (TypeError, ValueError) as error:
        raise InputError(f"`{name}` must be given numbers: {error}") from None
