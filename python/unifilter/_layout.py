"""Where each named thing lies in the engine's flat arrays."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from . import _labelled, _native

Array: TypeAlias = NDArray[np.float64]
Times: TypeAlias = NDArray[np.float64] | NDArray[np.datetime64]


class Layout:
    def __init__(self, experiment: _native.Experiment) -> None:
        variables = experiment.variables()
        self.parameters = experiment.parameters()
        self.inputs = experiment.inputs()
        self.places = {name: slice(first, first + math.prod(shape)) for name, first, _, shape in variables}
        self.dims = {name: tuple(dims) for name, _, dims, _ in variables}
        self.shapes = {name: tuple(shape) for name, _, _, shape in variables}
        self.rows = max((place.stop for place in self.places.values()), default=0)

    def ordered(self, array: Any) -> Any:
        """An array of cells in the grid's order, if it names its axes after those of a field."""
        return _labelled.ordered(array, self.dims.values())

    def split(self, states: Array) -> dict[str, Array]:
        """Views of each variable in an array whose last axis is the whole state. That axis becomes its own shape."""
        leading = states.shape[:-1]
        return {name: states[..., place].reshape(leading + self.shapes[name]) for name, place in self.places.items()}
