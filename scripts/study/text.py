"""Numbers, tables and lists as Markdown."""

import math
from collections.abc import Iterable, Sequence

from .lab import Standing, error, figure


def number(x: float, digits: int = 3) -> str:
    if not math.isfinite(x):
        return "failed"
    decimals = digits - 1 - math.floor(math.log10(abs(x))) if x else 0
    return f"{x:.{max(decimals, 0)}f}" if abs(x) < 1e5 else f"{x:.0e}"


def ratio(x: float) -> str:
    return f"{x:.2f}" if math.isfinite(x) else "–"


def percent(x: float) -> str:
    return f"{x:.0%}" if math.isfinite(x) else "–"


def table(heads: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join("| " + " | ".join(row) + " |" for row in [heads, ["---"] * len(heads), *rows])


def settings(standing: Standing) -> str:
    """What was set beside the method and its members."""
    pairs = [part.split("=") for part in standing["label"].split(":")[1:]]
    words = {"localization": "half-width"}
    found = [f"{words.get(key, key)} {value}" for key, value in pairs if key not in ("members", "particles")]
    return ", ".join(found).replace("half-width inf", "global")


def method(standing: Standing) -> str:
    chosen = settings(standing)
    return f"`{standing['method']}`" + (f", {chosen}" if chosen else "")


def worst(standing: Standing) -> str:
    failed = f" ({standing['failures']} failed)" if standing["failures"] else ""
    return number(figure(standing, "state_rmse", "worst")) + failed


def parameter_errors(standing: Standing) -> list[float]:
    return [figure(parameter, "rmse", "median") for parameter in standing["parameters"].values()]


def results(groups: Iterable[tuple[str, Sequence[Standing]]]) -> str:
    """A row for each method of each named group, with the group's least state error in bold."""
    rows, names = [], ""
    for name, standings in groups:
        least = number(min(map(error, standings)))
        for n, standing in enumerate(standings):
            state, names = number(error(standing)), ", ".join(standing["parameters"])
            rows.append(
                [
                    "" if n else name,
                    method(standing),
                    str(standing["members"]),
                    f"**{state}**" if state == least else state,
                    worst(standing),
                    ratio(figure(standing, "spread_over_error")),
                    number(figure(standing, "crps", "median")),
                    *([", ".join(number(x, 2) for x in parameter_errors(standing))] if names else []),
                ]
            )
    heads = ["case", "method", "members", "state error", "worst", "spread / error", "CRPS"]
    return table([*heads, *([f"errors of {names}"] if names else [])], rows)
