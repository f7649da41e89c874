"""An experiment from a file, an example's name or a dict."""

import contextlib
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from . import _labelled, _native, _toml
from ._errors import InputError
from ._layout import Array, Layout
from ._model import Adapter, Model

if TYPE_CHECKING:
    import pandas as pd

Path: TypeAlias = str | os.PathLike[str]
Source: TypeAlias = Path | Mapping[str, Any]
Table: TypeAlias = "pd.DataFrame | pd.Series[Any] | Path"


class Experiment:
    """A checked experiment: a model, its priors, its channels and the filter's settings.

    `source` is a TOML file, a built-in example's name, or a dict with the file's keys. `observations` is a table of
    readings, in place of `observations.file` or a twin. `model` is a function in place of equations. `overrides` sets
    dotted keys, as `--set` does.
    """

    def __init__(
        self,
        source: Source,
        observations: "Table | None" = None,
        *,
        model: Model | None = None,
        overrides: Mapping[str, Any] | None = None,
    ) -> None:
        changes, table = dict(overrides or {}), None
        if isinstance(observations, str | os.PathLike):
            changes["observations.file"] = os.path.abspath(observations)
        elif observations is not None:
            table = _csv(observations)
        adapter = None if model is None else Adapter(model)

        def check(change: Callable[[Any, Sequence[str]], Any]) -> _native.Experiment:
            own, keys = _labelled.replaced(source, change), _labelled.replaced(changes, change)
            name, text = (None, _toml.document(own)) if isinstance(own, Mapping) else (own, "")
            settings = [(key, _toml.value(value)) for key, value in keys.items() if value is not None]
            return _native.Experiment(name, text, settings, table, adapter)

        labelled: list[Any] = []
        _labelled.replaced({"source": source, "changes": changes}, lambda array, _: labelled.append(array))
        orders: list[Sequence[str]] = []
        if labelled:
            # The engine knows the fields' axes, and takes a flat array whatever their order is.
            with contextlib.suppress(InputError):
                orders += Layout(check(lambda array, _: np.ravel(array))).dims.values()
        self._native = check(lambda array, dims: _labelled.ordered(array, [dims, *orders]))
        self._adopt(table, adapter)

    def _adopt(self, table: bytes | None, adapter: Adapter | None) -> None:
        self._table, self._adapter, self._layout = table, adapter, Layout(self._native)
        if adapter:
            adapter.layout = self._layout

    def __getstate__(self) -> dict[str, Any]:
        model = self._adapter.model if self._adapter else None
        return {"text": self.to_toml(), "title": self.title, "table": self._table, "model": model}

    def __setstate__(self, state: dict[str, Any]) -> None:
        adapter = None if state["model"] is None else Adapter(state["model"])
        title = [("title", _toml.value(state["title"]))]
        self._native = _native.Experiment(None, state["text"], title, state["table"], adapter)
        self._adopt(state["table"], adapter)

    @property
    def title(self) -> str:
        """The `title`, or else the name of the file or example."""
        return self._native.title()

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        """Each variable's axes, which are the last axes of its arrays. That of a field with a `size` is `index`."""
        return dict(self._layout.dims)

    @property
    def coordinates(self) -> dict[str, Array]:
        """Where the cells of each of those axes lie."""
        return {axis: np.array(self._native.coordinates(axis)) for dims in self.dims.values() for axis in dims}

    def to_toml(self) -> str:
        """The experiment as a file, with every change applied."""
        return self._native.to_toml()

    def __repr__(self) -> str:
        return f"<Experiment {self.title!r}>"


def _csv(table: "pd.DataFrame | pd.Series[Any]") -> bytes:
    """The table as text. An index that has a name, or holds dates, becomes a column."""
    pandas = sys.modules.get("pandas")
    if not (pandas and isinstance(table, pandas.DataFrame | pandas.Series)):
        raise InputError(f"`observations` must be a pandas table or a file's path, not {type(table).__name__}")
    frame: pd.DataFrame = pandas.DataFrame(table)
    if frame.index.names == [None] and frame.index.inferred_type in ("datetime64", "datetime", "date", "period"):
        frame = frame.rename_axis("time")
    index = any(name is not None and name not in frame.columns for name in frame.index.names)
    return frame.to_csv(index=index).encode()
