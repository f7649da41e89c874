"""Each section's measurements, as the texts that page.md names."""

from collections.abc import Callable

from . import cases, fields, honesty
from .cases import AUTHORS, RIVAL, UNITED
from .lab import Case, Lab, Standing, each, error, figure
from .plots import Panel, errors_over_time
from .text import method, number, parameter_errors, percent, ratio, results, table


def paper(lab: Lab) -> dict[str, str]:
    def field(case: Case) -> list[Standing]:
        letkf = lab.tune(case, "letkf:members=50", local=case not in cases.SIR)
        return [lab.run(case, name) for name in (cases.united(case), cases.paper_method(case), RIVAL, letkf)]

    all_cases = [*cases.SIR, *cases.FOKKER_PLANCK, cases.LORENZ96]
    found = dict(zip([*all_cases, cases.SPARSE], each(field, [*all_cases, cases.SPARSE]), strict=True))

    def shown(chosen: list[Case]) -> str:
        return results((case.name, found[case]) for case in chosen)

    def plot(file: str, case: Case) -> None:
        standings = found[case][:3]
        panels: list[Panel] = [(name, standings, name) for name in standings[0]["parameters"]]
        errors_over_time(lab.docs / f"accuracy/{file}.svg", [("state", standings, None), *panels])

    plot("sir", cases.SIR[2])
    plot("fokker-planck", cases.FOKKER_PLANCK[0])
    plot("lorenz96", cases.LORENZ96)
    _, theirs, rival, _ = found[cases.LORENZ96]
    pairs = zip(theirs["runs"], rival["runs"], strict=True)
    wins = sum("error" not in a and ("error" in b or a["state_rmse"] < b["state_rmse"]) for a, b in pairs)
    factors = [a / b for a, b in zip(parameter_errors(theirs), parameter_errors(rival), strict=True)]
    return {
        "sir": shown(cases.SIR),
        "fokker_planck": shown(cases.FOKKER_PLANCK),
        "lorenz96": shown([cases.LORENZ96, cases.SPARSE]),
        "paper_wins": f"{wins} of the {len(rival['runs'])}",
        "paper_state_factor": ratio(error(theirs) / error(rival)),
        "paper_parameter_factors": f"{number(min(factors), 2)} to {number(max(factors), 2)}",
    }


def coverage(lab: Lab) -> dict[str, str]:
    def row(case: Case) -> list[str]:
        standings = [lab.run(case, name) for name in (cases.united(case), RIVAL, cases.paper_method(case))]
        held = [", ".join(percent(figure(p, "coverage")) for p in s["parameters"].values()) for s in standings]
        states = [percent(figure(standing, "state_coverage")) for standing in standings]
        return [case.name, *(f"{state}; {parameters}" for state, parameters in zip(states, held, strict=True))]

    return {"coverage": table(["case", "`united`", "`aug-enkf`", "`united-paper`"], each(row, cases.WITH_PARAMETERS))}


def benchmarks(lab: Lab) -> dict[str, str]:
    def field(case: Case) -> list[Standing]:
        members, local = (100, False) if case == cases.LORENZ63 else (20, True)
        names = [f"united:members={members}"]
        names += [lab.tune(case, f"letkf:members={members}", local=local)]
        names += [] if local else [lab.tune(case, f"aug-enkf:members={members}", local=False)]
        names += [AUTHORS] if case in (cases.ARCTAN, cases.KICKED) else []
        return [lab.run(case, name) for name in names]

    chosen = [cases.SAKOV, cases.ARCTAN, cases.KICKED, cases.LORENZ63]
    found = dict(zip(chosen, each(field, chosen), strict=True))
    panels: list[Panel] = [(case.example, found[case], None) for case in (cases.ARCTAN, cases.KICKED)]
    errors_over_time(lab.docs / "accuracy/benchmarks.svg", panels)
    return {"benchmarks": results((case.name, standings) for case, standings in found.items())}


def planes(lab: Lab) -> dict[str, str]:
    def row(case: Case) -> list[str]:
        standing = lab.run(case, "united")
        held = ", ".join(f"{name} {percent(figure(p, 'coverage'))}" for name, p in standing["parameters"].items())
        state = [number(error(standing)), percent(figure(standing, "state_coverage"))]
        return [case.name, str(standing["members"]), *state, held]

    heads = ["case", "members", "state error", "state in 90%", "parameters in 90%"]
    return {"plane_parameters": table(heads, each(row, [cases.PLUME, cases.FEW_TIDES, cases.TIDES, *cases.FAR_STARTS]))}


def published(lab: Lab) -> dict[str, str]:
    def row(entry: tuple[Case, str, str]) -> list[str]:
        case, name, theirs = entry
        standing = lab.run(case, name)
        return [case.name, method(standing), str(standing["members"]), theirs, number(error(standing))]

    entries = [
        (cases.SAKOV, "aug-enkf:members=40:inflation=1.06:localization=inf", "0.22"),
        (cases.SAKOV, "letkf:members=7:inflation=1.04:localization=7.3", "0.22"),
        (cases.SAKOV, "letkf:members=24:inflation=1.02:localization=inf", "0.18"),
        (cases.LORENZ63, "aug-enkf:members=100:inflation=1.01", "0.56"),
    ]
    return {"published": table(["case", "method", "members", "DAPPER", "here"], each(row, entries))}


def variants(lab: Lab) -> dict[str, str]:
    def row(variant: tuple[Case, int]) -> list[str]:
        return [variant[0].name, *fields.beside_letkf(lab, *variant)]

    return {"variants": table(["case", *fields.HEADS], each(row, cases.VARIANTS))}


def batch(lab: Lab) -> dict[str, str]:
    def row(entry: tuple[Case, str]) -> list[str]:
        case, name = entry
        errors = [error(lab.run(case, f"{name}:members=30:batch={size}", seeds=3)) for size in (1, 30)]
        return [case.name, f"`{name}`", *map(number, errors)]

    entries = [(case, "united-paper") for case in (cases.FOKKER_PLANCK[0], cases.LORENZ96, cases.SIR[0])]
    entries += [(Case("lorenz63", ("twin.cycles=200",)), "ensf")]
    return {"batch": table(["case", "method, with 30 members", "batch of 1", "batch of 30"], each(row, entries))}


def precision(lab: Lab) -> dict[str, str]:
    def change(entry: tuple[Case, str]) -> float:
        case, name = entry
        return abs(error(lab.run(case, f"{name}:precision=f16")) / error(lab.run(case, name)) - 1)

    entries = [(case, UNITED) for case in (cases.LORENZ96, cases.FOKKER_PLANCK[0], cases.SPARSE)]
    entries += [
        (cases.SAKOV, "united:members=20"),
        (cases.ARCTAN, "united:members=20"),
        (cases.ARCTAN, AUTHORS),
    ]
    return {"precision": f"{max(each(change, entries)):.1%}"}


SECTIONS: dict[str, Callable[[Lab], dict[str, str]]] = {
    "fields": fields.fields,
    "calibration": honesty.calibration,
    "monte-carlo": honesty.monte_carlo,
    "smoothing": honesty.smoothing,
    "paper": paper,
    "coverage": coverage,
    "benchmarks": benchmarks,
    "planes": planes,
    "published": published,
    "variants": variants,
    "batch": batch,
    "precision": precision,
}
