"""Estimates a dynamical model's hidden state and its parameters together, online."""

from ._analyse import Analysis, analyse
from ._arviz import to_arviz
from ._errors import DeviceError, DivergenceError, FilterWarning, InputError, UnifilterError, WriteError
from ._experiment import Experiment
from ._filter import Filter
from ._iterate import iterate
from ._model import Model, Step
from ._native import VERSION as __version__
from ._results import Belief, Diagnosis, Estimate, Forecast, Moments, Particles, Result, Smoothed
from ._run import run

__all__ = [
    "Analysis",
    "Belief",
    "DeviceError",
    "Diagnosis",
    "DivergenceError",
    "Estimate",
    "Experiment",
    "Filter",
    "FilterWarning",
    "Forecast",
    "InputError",
    "Model",
    "Moments",
    "Particles",
    "Result",
    "Smoothed",
    "Step",
    "UnifilterError",
    "WriteError",
    "__version__",
    "analyse",
    "iterate",
    "run",
    "to_arviz",
]
