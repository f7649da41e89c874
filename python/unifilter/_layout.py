"""Where each named thing lies in the engine's flat arrays."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from . import _native

Array: TypeAlias = NDArray[np.float64]
Times: TypeAlias = NDArray[np.float64] | NDArray[np.datetime64]


class Layout:
    def __init__(self, experiment: _native.Experiment) -> None:
        variables = experiment.variables()
        self.parameters = experiment.parameters()
        self.inputs = experiment.inputs()
        self.places: dict[str, int | slice] = {
            name: first if size is None else slice(first, first + size) for name, first, size in variables
        }
        self.rows = sum(size or 1 for _, _, size in variables)
        # All fields have one size.
        self.cells = max(size or 1 for _, _, size in variables)

    def split(self, states: Array) -> dict[str, Array]:
        """Views of each variable in an array whose last axis is the whole state. A scalar loses that axis."""
        return {name: states[..., place] for name, place in self.places.items()}
