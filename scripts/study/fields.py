"""Field models that differ in kind, each beside a tuned LETKF."""

from pathlib import Path

from . import cases
from .lab import Case, Lab, each, error, figure
from .text import number, ratio, settings, table

MODELS = Path(__file__).parent / "models"
SEEDS = 10


def model(name: str, note: str) -> Case:
    return Case(str(MODELS / f"{name}.toml"), (), note)


# Each with its number of members. The field filter's constants are fitted on these.
FITTED = [
    (Case("lorenz96-sakov", (), "Lorenz-96, every site read"), 20),
    (Case("lorenz96-sakov", ("twin.cycles=400", "model.constants.F=7", "twin.parameters.F=8"), "A wrong forcing"), 20),
    (Case("lorenz96-arctan", (), "From the climate, through arctan"), 20),
    (model("burgers", "Burgers' shocks"), 24),
    (model("front", "Bounded fronts, moving sites"), 24),
    (Case("plume", cases.KNOWN_PLUME.settings, "A plume, 40 stations"), 32),
    (Case("plume", (*cases.KNOWN_PLUME.settings, "twin.parameters.east=1.5"), "The plume, in a wrong wind"), 32),
    (Case("ginzburg-landau", (), "Ginzburg-Landau, one field read"), 32),
    (Case("ginzburg-landau", ("model.constants.c=-0.85", "twin.parameters.c=-1"), "The same, wrongly dispersive"), 32),
    (model("volume", "A tracer in a volume"), 32),
]
# No constant may be chosen by looking at these.
KEPT_APART = [
    (model("flame", "Kuramoto-Sivashinsky, from the climate"), 20),
    (model("traffic", "Traffic jams, at a wrong speed"), 24),
    (model("spirals", "Spiral waves, with a wrong rate"), 32),
]


HEADS = ["members", "`united`", "spread / error", "runs that warn"]
HEADS += ["tuned `letkf`", "spread / error", "its settings", "`united` / tuned"]


def beside_letkf(lab: Lab, case: Case, members: int) -> list[str]:
    """The cells under `HEADS`."""
    tuned = lab.run(case, lab.tune(case, f"letkf:members={members}", local=case.example != "lorenz63"), SEEDS)
    ours = lab.run(case, f"united:members={members}", SEEDS)
    pairs = [[number(error(own)), ratio(figure(own, "spread_over_error"))] for own in (ours, tuned)]
    warned = sum(bool(run.get("warnings")) for run in ours["runs"])
    return [str(members), *pairs[0], str(warned), *pairs[1], settings(tuned), ratio(error(ours) / error(tuned))]


def fields(lab: Lab) -> dict[str, str]:
    def row(entry: tuple[Case, int]) -> list[str]:
        return [entry[0].note, *beside_letkf(lab, *entry)]

    heads = ["model", *HEADS]
    return {"fitted": table(heads, each(row, FITTED)), "kept_apart": table(heads, each(row, KEPT_APART))}
