"""The figures that the project aims for, and whether each is reached."""

import math
from statistics import fmean, median

from . import cases
from .cases import RIVAL, UNITED
from .lab import Case, Lab, Standing, each, error, figure
from .text import number, parameter_errors, percent, ratio, table

CALIBRATION_SEEDS = 100
RECOVERY_CYCLES = 15
AUTHORS = "ensf:members=20:schedule=authors"
AUTHORS_ERROR = 0.193

# The case, the target, the figure reached and whether it meets the target.
Row = tuple[str, str, str, bool]


def against_the_rival(lab: Lab, case: Case) -> list[Row]:
    ours, theirs = lab.run(case, UNITED), lab.run(case, RIVAL)
    state = error(ours) / error(theirs)
    parameters = [a / b for a, b in zip(parameter_errors(ours), parameter_errors(theirs), strict=True)]
    many = lab.run(case, UNITED, CALIBRATION_SEEDS)
    held = [figure(parameter, "coverage") for parameter in many["parameters"].values()]
    spread = figure(many, "spread_over_error")

    def named(values: list[str]) -> str:
        return ", ".join(f"{name} {value}" for name, value in zip(ours["parameters"], values, strict=True))

    return [
        (
            f"{case.name}, {ours['members']:,} members",
            "state error ≤ 1.03 × the rival's",
            f"{state:.3f}",
            state <= 1.03,
        ),
        ("", "parameter errors ≤ 1.5 × the rival's", named([*map(ratio, parameters)]), max(parameters) <= 1.5),
        (
            "",
            "90% intervals hold in 80% to 97% of runs",
            named([*map(percent, held)]),
            all(0.8 <= x <= 0.97 for x in held),
        ),
        ("", "spread / error from 0.8 to 1.25", ratio(spread), 0.8 <= spread <= 1.25),
    ]


def recovery(standing: Standing) -> float:
    """A run's error some cycles after its worst kick, over its error before the first; the median of runs."""

    def of_run(run: Standing) -> float:
        if "error" in run:
            return math.inf
        errors, first = run["curves"]["state_rmse"], cases.KICKS[0] - 1
        before = fmean(errors[first - RECOVERY_CYCLES : first])
        return float(max(errors[kick - 1 + RECOVERY_CYCLES] for kick in cases.KICKS) / before)

    return median(map(of_run, standing["runs"]))


def benchmarks(lab: Lab) -> list[Row]:
    def at_most(case: Case, members: int, limit: float) -> Row:
        reached = error(lab.run(case, f"united:members={members}"))
        return f"{case.name}, {members} members", f"state error ≤ {limit}", number(reached), reached <= limit

    arctan = lab.run(cases.ARCTAN, "united:members=20")
    highest = math.inf if arctan["failures"] else figure(arctan, "state_rmse", "worst")
    back, authors = recovery(lab.run(cases.KICKED, "united:members=20")), error(lab.run(cases.ARCTAN, AUTHORS))
    return [
        at_most(cases.ARCTAN, 20, 0.055),
        ("", "no run above 0.15", number(highest), highest <= 0.15),
        (
            f"{cases.KICKED.name}, 20 members",
            "≤ 2 × its former error, 15 cycles after each kick",
            ratio(back),
            back <= 2,
        ),
        at_most(cases.SAKOV, 20, 0.2),
        at_most(cases.LORENZ63, 100, 0.45),
        (
            f"{cases.ARCTAN.name}, `ensf` with its authors' schedule",
            f"within 15% of their {AUTHORS_ERROR}",
            number(authors),
            abs(authors / AUTHORS_ERROR - 1) <= 0.15,
        ),
    ]


def section(lab: Lab) -> dict[str, str]:
    groups = each(lambda case: against_the_rival(lab, case), cases.WITH_PARAMETERS)
    rows = [row for group in [*groups, benchmarks(lab)] for row in group]
    cells = [[case, target, reached, "yes" if met else "**no**"] for case, target, reached, met in rows]
    return {
        "targets_met": f"{sum(row[3] for row in rows)} of the {len(rows)}",
        "targets": table(["case", "target", "reached", "met"], cells),
    }
