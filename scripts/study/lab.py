"""Runs `unifilter`, keeps its answers, and tunes the baselines."""

import hashlib
import json
import math
import os
import subprocess
import sys
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

# One entry of `methods` in the JSON of `compare`.
Standing = dict[str, Any]
T = TypeVar("T")
U = TypeVar("U")

SEEDS = 20
# Apart from the seeds that are reported.
TUNING_SEED, TUNING_SEEDS = 1001, 2
# The best few settings run on more seeds, since one that often loses the truth can be lucky twice.
FINALISTS, FINAL_SEEDS = 3, 8
# None leaves it to the method, whose default rises while the readings miss.
INFLATIONS = (None, 1.0, 1.01, 1.02, 1.04, 1.07, 1.1, 1.14, 1.2, 1.4)
HALF_WIDTHS = (2.0, 4.0, 7.0, 10.0, 14.0, 28.0, math.inf)


@dataclass(frozen=True)
class Case:
    """A built-in example with some keys changed."""

    example: str
    settings: tuple[str, ...] = ()
    note: str = ""

    @property
    def name(self) -> str:
        return f"`{self.example}`, {self.note}" if self.note else f"`{self.example}`"

    @property
    def words(self) -> list[str]:
        return [self.example, *(f"--set={setting}" for setting in self.settings)]


def figure(standing: Standing, *path: str) -> float:
    """A number of a standing. One that is missing, because the runs failed, is infinite."""
    value: Any = standing
    for key in path:
        value = value[key]
    return math.inf if value is None else float(value)


def error(standing: Standing) -> float:
    return figure(standing, "state_rmse", "median")


def each(work: Callable[[T], U], items: Iterable[T]) -> list[U]:
    """Maps with one item at a time on each core."""
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return list(pool.map(work, items))


@dataclass(frozen=True)
class Lab:
    binary: Path
    cache: Path
    docs: Path

    def forget(self, method: str) -> None:
        for file in self.cache.glob(f"{method}.*.json"):
            file.unlink()

    def call(self, words: list[str]) -> dict[str, Any]:
        """The JSON that a command prints."""
        print(*words, file=sys.stderr)
        line = [str(self.binary), *words, "--backend", "cpu", "--threads", "1", "--json"]
        done = subprocess.run(line, capture_output=True, check=False)
        if done.returncode != 0:
            raise RuntimeError(f"{' '.join(words)}\n{done.stderr.decode()}")
        printed: dict[str, Any] = json.loads(done.stdout)
        return printed

    def kept(self, method: str, words: list[str]) -> dict[str, Any]:
        """The same, through the cache."""
        file = self.cache / f"{method}.{hashlib.sha256(' '.join(words).encode()).hexdigest()[:16]}.json"
        if not file.exists():
            self.cache.mkdir(parents=True, exist_ok=True)
            file.with_suffix(".part").write_text(json.dumps(self.call(words)))
            file.with_suffix(".part").replace(file)
        printed: dict[str, Any] = json.loads(file.read_bytes())
        return printed

    def run(self, case: Case, method: str, seeds: int = SEEDS, first: int = 1) -> Standing:
        """One method, written as `--methods` takes it. A seed gives every method the same data."""
        words = ["compare", *case.words, "--methods", method, "--repeats", str(seeds), "--seed", str(first)]
        standing: Standing = self.kept(method.partition(":")[0], words)["methods"][0]
        return standing

    def tune(self, case: Case, method: str, *, local: bool = True) -> str:
        """The method with the inflation and half-width that gave the least mean state error."""

        def written(inflation: float | None, width: float) -> str:
            return (
                method
                + (f":inflation={inflation:g}" if inflation else "")
                + (f":localization={width:g}" if local else "")
            )

        def loss(candidate: str, seeds: int = TUNING_SEEDS) -> float:
            runs = self.run(case, candidate, seeds, TUNING_SEED)["runs"]
            return float(sum(run.get("state_rmse", math.inf) for run in runs))

        inflation = min(INFLATIONS, key=lambda inflation: loss(written(inflation, 7.0)))
        width = min(HALF_WIDTHS, key=lambda width: loss(written(inflation, width)))
        tried = [written(factor, at) for at in (7.0, width) for factor in INFLATIONS]
        tried += [written(inflation, at) for at in HALF_WIDTHS]

        def best(candidates: list[str]) -> str:
            finalists = sorted(dict.fromkeys(candidates), key=loss)[:FINALISTS]
            return min(finalists, key=lambda candidate: loss(candidate, FINAL_SEEDS))

        # Where even the best loses the truth in some runs, one setting at a time is no guide.
        standing = self.run(case, best(tried), FINAL_SEEDS, TUNING_SEED)
        errors = [run.get("state_rmse", math.inf) for run in standing["runs"]]
        if max(errors) > 3 * min(errors):
            tried += [written(factor, at) for at in HALF_WIDTHS for factor in INFLATIONS]
        return best(tried)
