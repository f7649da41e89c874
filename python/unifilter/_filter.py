"""A filter that is fed one batch of readings at a time."""

import datetime
import math
import sys
from collections.abc import Iterable, Mapping
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from . import _native, _results
from ._errors import InputError
from ._experiment import Experiment, Source
from ._layout import Array
from ._results import Belief, Diagnosis, Estimate, Forecast, Moments, Particles, Smoothed

Backend: TypeAlias = Literal["auto", "gpu", "cpu", "reference"]
Smoothing: TypeAlias = Literal["all"] | int | None
Time: TypeAlias = float | str | datetime.date | np.datetime64
Readings: TypeAlias = ArrayLike | Mapping[int, float | str] | Mapping[tuple[float, ...], float] | None
Packed: TypeAlias = tuple[float, float, float] | bytes | tuple[bytes] | tuple[int, bytes]


def engine(backend: Backend, seed: int, threads: int, smooth: Smoothing) -> tuple[str, int, int, str | None]:
    if not (0 <= seed < 2**64 and threads >= 0):
        raise InputError(f"`seed` must be from 0 to 2**64 - 1 and `threads` at least 0, not {seed} and {threads}")
    return backend, seed, threads, None if smooth is None else str(smooth)


class Filter:
    """A running estimate of a model's state and parameters. It reads no table, and can be pickled.

    It starts at the prior, or from the members in `ensemble`: for some variables, arrays of shape (members, ...).
    """

    def __init__(
        self,
        experiment: Experiment | Source,
        *,
        ensemble: Mapping[str, ArrayLike] | None = None,
        backend: Backend = "auto",
        seed: int = 1,
        threads: int = 0,
        smooth: Smoothing = None,
    ) -> None:
        self._experiment = experiment if isinstance(experiment, Experiment) else Experiment(experiment)
        self._layout = self._experiment._layout
        self._engine = engine(backend, seed, threads, smooth)
        if not (ensemble is None or hasattr(ensemble, "items")):
            raise InputError(f"`ensemble` must be a dict from variables to arrays, not {type(ensemble).__name__}")
        members = None if ensemble is None else [(name, self._members(name, own)) for name, own in ensemble.items()]
        self._native = _native.Filter(self._experiment._native, self._engine, members)

    def __getstate__(self) -> dict[str, Any]:
        return {"experiment": self._experiment, "engine": self._engine, "saved": self._native.save()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._experiment, self._engine = state["experiment"], state["engine"]
        self._layout = self._experiment._layout
        self._native = _native.Filter.load(self._experiment._native, self._engine, state["saved"])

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
        dict or Series from index to value, or from a station's tuple of coordinates to value. NaN and None are
        missing, and text such as `"<0.5"` is censored. `sd` replaces a channel's own, and `inputs` sets known inputs
        from this time on. After an `InputError` about these arguments the filter is as it was.
        """
        return self._advance(time, readings, sd, inputs, lean=False)

    def step(
        self,
        time: Time,
        readings: Mapping[str, Readings] | None = None,
        *,
        sd: Mapping[str, ArrayLike] | None = None,
        inputs: Mapping[str, float] | None = None,
    ) -> Estimate:
        """`assimilate`, with the estimate's `state` left empty. It stays on the backend until `state` asks for it."""
        return self._advance(time, readings, sd, inputs, lean=True)

    def _advance(
        self,
        time: Time,
        readings: Mapping[str, Readings] | None,
        sd: Mapping[str, ArrayLike] | None,
        inputs: Mapping[str, float] | None,
        lean: bool,
    ) -> Estimate:
        values, sds, known = ({} if given is None else dict(given.items()) for given in (readings, sd, inputs))
        if unread := sds.keys() - values.keys():
            raise InputError(f"`sd` names {sorted(unread)}, and `readings` does not")
        ordered = self._layout.ordered
        records = self._native.assimilate(
            _time(time),
            [(name, self._pack(name, ordered(value), ordered(sds.get(name)))) for name, value in values.items()],
            [(name, float(_numbers(name, value))) for name, value in known.items()],
            lean,
        )
        parameters = _results.parameters(self._layout, records)
        count, log_likelihood, innovation, effective_share = np.frombuffer(records["health"]).tolist()
        derived = _results.derived(records, of_state=False)
        return Estimate(
            derived={name: Belief(*arrays[:, 0].tolist()) for name, arrays in derived.items()},
            time=_results.times(self._experiment, records)[0],
            state={} if lean else _results.one_state(self._layout, records),
            parameters={name: Belief(*arrays[:, 0].tolist()) for name, arrays in parameters.items()},
            readings=int(count),
            log_likelihood=log_likelihood,
            innovation=innovation,
            effective_share=effective_share,
        )

    def forecast(self, times: Iterable[Time] | Time) -> Forecast:
        """The state and the readings at `times`, which rise from the last batch's. The filter stays where it is."""
        each = times if isinstance(times, Iterable) and not isinstance(times, str) else [times]
        return _results.forecast(self._experiment, self._native.forecast([_time(time) for time in each]))

    def state(self) -> dict[str, Moments[Array]]:
        """The state after the last batch, or else its prior."""
        return _results.one_state(self._layout, self._native.state())

    def ensemble(self) -> dict[str, Array]:
        """Equally weighted members of the state now: for each variable, an array of shape (members, ...)."""
        shapes = self._layout.shapes
        return {name: np.frombuffer(values).reshape(-1, *shapes[name]) for name, values in self._native.ensemble()}

    def smoothed(self) -> Smoothed:
        """The cycles that the filter still holds: all with `smooth="all"`, and at least N + 1 with `smooth=N`."""
        return _results.smoothed(self._experiment, self._native.smoothed())

    def diagnose(self) -> Diagnosis:
        """Whether the results so far can be trusted, and which parameters the readings leave open."""
        doubts, errors, unmoved, pairs = self._native.diagnose()
        named = dict(zip(self._layout.parameters, errors, strict=True))
        return Diagnosis(doubts, named, unmoved, [(a, b) for a, b in pairs])

    @property
    def posterior(self) -> dict[str, Array]:
        """Equally weighted draws of each parameter now, of shape (1, draws): one chain, as ArviZ takes it."""
        return _results.posterior(self._layout, self._native.draws())

    @property
    def particles(self) -> Particles:
        """The parameters' joint posterior now."""
        return _results.particles(self._layout, self._native.particles())

    def _members(self, name: str, given: Any) -> bytes:
        dims = self._layout.dims.get(name, ())
        if set(dims) <= set(getattr(given, "dims", [])) and dims:
            given = given.transpose(..., *dims)
        values, shape = _numbers(name, given), self._layout.shapes.get(name)
        if shape is not None and (values.ndim == 0 or values.shape[1:] != shape):
            wanted = ", ".join(["members", *map(str, shape)])
            raise InputError(f"the members of `{name}` have shape {values.shape}; give ({wanted})")
        return values.tobytes()

    def _pack(self, name: str, readings: Any, sd: Any) -> Packed:
        if hasattr(readings, "items"):
            pairs = list(readings.items())
            if len({np.shape(index) for index, _ in pairs}) > 1:
                raise InputError(f"the keys of `{name}` must all be indices, or all be tuples of one length")
            indices = _numbers(name, [index for index, _ in pairs])
            values, sides = _readings(name, [value for _, value in pairs])
            if indices.ndim == 1 and not np.all((indices >= 0) & (indices == np.floor(indices))):
                raise InputError(f"the indices of `{name}` must be whole numbers from 0")
            if hasattr(sd, "items"):
                sd = [sd.get(index) for index, _ in pairs]
        else:
            values, sides = _readings(name, readings)
            fields = sorted({shape for shape in self._layout.shapes.values() if shape})
            if values.shape not in [(), *fields, *((math.prod(shape),) for shape in fields)]:
                cells = " or ".join(" by ".join(map(str, shape)) for shape in fields) or "1"
                raise InputError(
                    f"the readings of `{name}` have shape {values.shape}; give a number, or for a field a value for "
                    f"each of its {cells} cells, with NaN where there is none"
                )
            if values.ndim and sd is None and not sides.any():
                return (values.tobytes(),)
            indices = np.arange(values.size, dtype=np.float64).reshape(values.shape)
        sds = _numbers(name, sd)
        if sds.shape not in ((), values.shape):
            raise InputError(f"the sd of `{name}` has shape {sds.shape}, and its readings {values.shape}")
        if values.ndim == 0:
            return float(values), float(sds), float(sides)
        if indices.ndim > values.ndim:
            if sides.any():
                raise InputError(f"a censored reading of `{name}` needs a cell's index here, or a table")
            return indices.shape[1], np.column_stack([indices, values, np.broadcast_to(sds, values.shape)]).tobytes()
        return np.stack(np.broadcast_arrays(indices, values, sds, sides), axis=-1).tobytes()


def _time(time: Time) -> float | str:
    if isinstance(time, np.timedelta64 | datetime.timedelta):
        raise InputError(f"{time!r} is a length of time; give a model time or a date")
    return str(time) if isinstance(time, str | datetime.date | np.datetime64) else float(time)


def _readings(name: str, given: Any) -> tuple[Array, Array]:
    """The values, and their sides: -1 for a reading such as `"<0.5"`, 1 for one such as `">200"`, and otherwise 0."""
    cells = np.asanyarray(given)
    sides = np.zeros(cells.shape)
    if cells.dtype.kind in "OU":
        cells = cells.astype(object)
        for place, cell in np.ndenumerate(cells):
            if isinstance(cell, str) and (text := cell.strip()).startswith(("<", ">")):
                sides[place], cells[place] = -1 if text[0] == "<" else 1, text[1:]
    return _numbers(name, cells), sides


def _numbers(name: str, given: Any) -> Array:
    """Doubles, with NaN for whatever Python, numpy or pandas marks as missing."""
    values = np.asanyarray(given)
    if values.dtype == object and (pandas := sys.modules.get("pandas")):
        values = np.where(pandas.isna(values), np.nan, values)
    try:
        return np.asarray(np.ma.filled(values.astype(np.float64, copy=False), np.nan))
    except (TypeError, ValueError) as error:
        raise InputError(f"`{name}` must be given numbers: {error}") from None
