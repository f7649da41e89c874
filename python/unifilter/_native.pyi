from collections.abc import Callable
from os import PathLike
from typing import TypeAlias, TypedDict, final, type_check_only

__all__ = ["VERSION", "Experiment", "Filter", "analyse", "command_line", "run"]

_Path: TypeAlias = str | PathLike[str]
_Engine: TypeAlias = tuple[str, int, int, str | None]

VERSION: str

@type_check_only
class Records(TypedDict):
    times: bytearray
    state: bytearray
    parameters: bytearray
    derived: list[tuple[str, bool, bytearray]]
    health: bytearray
    channels: list[tuple[str, bool, bytearray]]

@type_check_only
class Outcome(TypedDict):
    summary: str
    estimates: Records
    forecast: Records
    smoothed: Records
    particles: bytearray
    draws: bytearray

@final
class Experiment:
    def __new__(
        cls,
        name: _Path | None,
        text: str,
        overrides: list[tuple[str, str]],
        table: bytes | None,
        advance: Callable[[float, float, int, bytearray, bytearray, list[float]], bytes] | None,
    ) -> Experiment: ...
    def title(self) -> str: ...
    def to_toml(self) -> str: ...
    def variables(self) -> list[tuple[str, int, list[str], list[int]]]: ...
    def coordinates(self, axis: str) -> list[float]: ...
    def parameters(self) -> list[str]: ...
    def inputs(self) -> list[str]: ...
    def dates(self, times: list[float]) -> list[str] | None: ...

@final
class Filter:
    def __new__(cls, experiment: Experiment, engine: _Engine, ensemble: list[tuple[str, bytes]] | None) -> Filter: ...
    @staticmethod
    def load(experiment: Experiment, engine: _Engine, saved: bytes) -> Filter: ...
    def save(self) -> bytes: ...
    def ensemble(self) -> list[tuple[str, bytearray]]: ...
    def assimilate(
        self,
        time: float | str,
        readings: list[tuple[str, tuple[float, float, float] | bytes | tuple[bytes] | tuple[int, bytes]]],
        inputs: list[tuple[str, float]],
        lean: bool,
    ) -> Records: ...
    def forecast(self, times: list[float | str]) -> Records: ...
    def state(self) -> Records: ...
    def smoothed(self) -> Records: ...
    def diagnose(self) -> tuple[list[str], list[float], list[str], list[list[str]]]: ...
    def draws(self) -> bytearray: ...
    def particles(self) -> bytearray: ...

def run(
    experiment: Experiment,
    engine: _Engine,
    folder: tuple[_Path | None, bool, bool, int | None],
    forecast: str | None,
    all_states: bool | None,
) -> Outcome: ...
def analyse(
    dimensions: list[tuple[str, int]],
    arrays: list[tuple[str, list[str], list[tuple[str, str]], object]],
    table: _Path | bytes | None,
    out: _Path | None,
    given: dict[str, object],
) -> tuple[str, str]: ...
def command_line(arguments: list[str]) -> int: ...
