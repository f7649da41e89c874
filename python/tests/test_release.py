"""What release 0.1.0 promised. Later versions add to it, and take nothing away."""

import dataclasses
import inspect

import pytest

import unifilter

FIELDS = {
    "Moments": "mean sd",
    "Belief": "mean sd q05 q95",
    "Particles": "values weights",
    "Forecast": "time state",
    "Estimate": "time state parameters readings log_likelihood innovation effective_share",
    "Result": "summary time state parameters readings log_likelihood innovation effective_share particles forecast",
    "Step": "time dt state parameters inputs",
}

ERRORS = {
    "InputError": ValueError,
    "DivergenceError": ArithmeticError,
    "DeviceError": RuntimeError,
    "WriteError": OSError,
}

ENGINE = {"backend": "auto", "seed": 1, "threads": 0}
SOURCE = {"observations": None, "model": None, "overrides": None}
RUN = {"method": None, "forecast": None, "out": None, "resume": False, "overwrite": False}

# Each function, its positional arguments in order, and the defaults of its optional ones.
SIGNATURES = [
    (unifilter.run, "experiment observations", SOURCE | ENGINE | RUN),
    (unifilter.Experiment, "source observations", SOURCE),
    (unifilter.Experiment.to_toml, "self", {}),
    (unifilter.Filter, "experiment", ENGINE),
    (unifilter.Filter.assimilate, "self time readings", {"readings": None, "sd": None, "inputs": None}),
    (unifilter.Filter.forecast, "self times", {}),
]


def test_every_name_is_still_exported():
    others = "Experiment Filter FilterWarning Model UnifilterError __version__ run".split()
    assert {*FIELDS, *ERRORS, *others} <= set(unifilter.__all__) <= set(dir(unifilter))
    assert isinstance(unifilter.Experiment.title, property)
    assert isinstance(unifilter.Filter.particles, property)


@pytest.mark.parametrize(("name", "fields"), FIELDS.items())
def test_a_record_is_still_made_of_its_fields(name, fields):
    names = fields.split()
    record = getattr(unifilter, name)(*names)
    assert list(dataclasses.asdict(record).items())[: len(names)] == [(field, field) for field in names]


def test_errors_keep_their_bases():
    for name, base in ERRORS.items():
        assert {base, unifilter.UnifilterError} <= set(getattr(unifilter, name).__mro__)
    assert issubclass(unifilter.FilterWarning, UserWarning)


@pytest.mark.parametrize(("function", "positional", "defaults"), SIGNATURES)
def test_a_call_that_worked_still_binds(function, positional, defaults):
    signature, names = inspect.signature(function), positional.split()
    assert list(signature.parameters)[: len(names)] == names
    signature.bind(*names)
    bound = signature.bind(**{name: name for name in names if name not in defaults})
    bound.apply_defaults()
    assert {name: bound.arguments[name] for name in defaults} == defaults
