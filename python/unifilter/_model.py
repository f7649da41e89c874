"""A Python function as the model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ._errors import InputError
from ._layout import Array, Layout


@dataclass(frozen=True)
class Step:
    """One step that the model is asked to take, for every member of an ensemble at once."""

    time: float
    """The model time at the start of the step."""
    dt: float
    """Its length, at most `model.dt`."""
    state: dict[str, Array]
    """Each variable, of shape (members,), and then a field's own."""
    parameters: dict[str, Array]
    """Each unknown parameter, of shape (members,)."""
    inputs: dict[str, float]
    """The known inputs that hold during the step."""


Model: TypeAlias = Callable[[Step], Mapping[str, ArrayLike]]
"""Returns each variable at the end of the step. The filter then adds the noise and applies the bounds."""


class Adapter:
    """Stands between the engine's bytes and a model."""

    layout: Layout

    def __init__(self, model: Model) -> None:
        if not callable(model):
            raise InputError(f"`model` must be a function of one `Step`, not {type(model).__name__}")
        self.model = model

    def __call__(
        self, time: float, dt: float, members: int, states: bytearray, parameters: bytearray, inputs: list[float]
    ) -> bytes:
        layout = self.layout
        before = np.frombuffer(states).reshape(members, -1)
        columns = np.frombuffer(parameters).reshape(members, -1).T
        moved = self.model(
            Step(
                time=time,
                dt=dt,
                state=layout.split(before),
                parameters=dict(zip(layout.parameters, columns, strict=True)),
                inputs=dict(zip(layout.inputs, inputs, strict=True)),
            )
        )
        if not isinstance(moved, Mapping) or moved.keys() != layout.places.keys():
            found = list(moved) if isinstance(moved, Mapping) else type(moved).__name__
            raise InputError(f"the model must return a dict with the keys {list(layout.places)}, and gave {found}")
        # A new array, since what was returned may be a view of another variable's old values.
        after = np.empty_like(before)
        for name, place in layout.split(after).items():
            values = layout.ordered(moved[name])
            if (shape := np.shape(values)) != place.shape:
                raise InputError(f"the model returned `{name}` with shape {shape}, and must give {place.shape}")
            place[...] = values
            if np.ma.is_masked(values):
                mask = np.ma.getmaskarray(values)
                if mask.all(axis=0).any():
                    raise InputError(
                        f"the model returned `{name}` masked in every member; give it values with `filled`"
                    )
                # The filter drops such a member, as it does one that overflowed.
                place[mask] = np.nan
        return after.tobytes()
