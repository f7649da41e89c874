"""The experiments of the study."""

from .lab import Case

UNITED, RIVAL = "united:members=50", "aug-enkf:members=1000"
AUTHORS = "ensf:members=20:schedule=authors"

SIR = [
    Case("paper-sir"),
    Case("paper-sir", tuple(f"observations.channels.{name}.sd=0.05" for name in "SIR"), "noise 0.05"),
    Case("paper-sir-noisy"),
]
FOKKER_PLANCK = [
    Case("paper-fokker-planck"),
    *(Case("paper-fokker-planck", (f"model.constants.cutoff={c}",), f"cut-off {c}") for c in (0.3, 0.5)),
]
LORENZ96, SPARSE = Case("paper-lorenz96"), Case("lorenz96-sparse")
WITH_PARAMETERS = [LORENZ96, FOKKER_PLANCK[0], SIR[0], SIR[2], SPARSE]
ARCTAN, KICKED = Case("lorenz96-arctan"), Case("lorenz96-kicked")
SAKOV, LORENZ63 = Case("lorenz96-sakov"), Case("lorenz63")
PLUME, TIDES = Case("plume"), Case("shallow-water")
FEW_TIDES = Case("shallow-water", ("filter.members=48",))
FAR_STARTS = [
    Case("lorenz96-sparse", ("twin.interval=0.3",), "read every 0.3"),
    Case("lorenz96-sparse", ("state.x.sd=4", "twin.guess.x=4"), "a first guess as wrong as the climate"),
]
KNOWN_PLUME = Case(
    "plume", ("model.constants.east=1", "model.constants.north=0.5", "model.constants.diffusion=0.2"), "wind known"
)


def united(case: Case) -> str:
    """A model without a field has no members to count, and runs with its defaults."""
    return "united" if case in SIR else UNITED


def paper_method(case: Case) -> str:
    """The paper's own study has the paper's 200 members; the rest have as many as `united`."""
    return f"united-paper:members={200 if case == LORENZ96 else 50}"


SCATTER = [SIR[2], Case("seir"), LORENZ96, SPARSE, Case("reaction-diffusion"), Case("lorenz96-drift")]

# Each with its lag.
SMOOTHED = [(Case("lorenz96-sakov", ("filter.members=24",), "24 members"), "10"), (LORENZ63, "4"), (SIR[2], "all")]


def short_sakov(note: str, *settings: str) -> Case:
    return Case("lorenz96-sakov", ("twin.cycles=200", *settings), note)


# Each with its number of members.
VARIANTS = [
    (short_sakov("8 members"), 8),
    (short_sakov("100 sites", "state.x.size=100"), 20),
    (short_sakov("noise 0.1", "observations.channels.direct.sd=0.1"), 20),
    (short_sakov("noise 3", "observations.channels.direct.sd=3"), 20),
    (short_sakov("F = 5", "model.constants.F=5"), 20),
    (short_sakov("F = 16", "model.constants.F=16", "model.dt=0.025"), 20),
    (short_sakov("every third site", "twin.sites.direct={stride=3}"), 20),
    (short_sakov("read every 0.3", "twin.interval=0.3"), 20),
    (Case("lorenz96-arctan", ("observations.channels.arctan.sd=0.2",), "noise 0.2"), 20),
    (Case("lorenz96-arctan", ("twin.sites.arctan={share=0.5}",), "half the sites"), 20),
    (Case("lorenz96-sparse", ("observations.channels.direct.sd=0.5",), "noise 0.5"), 30),
    (Case("lorenz96-sparse", ("twin.parameters.F=12", "state.x.size=160"), "F = 12, 160 sites"), 30),
    (Case("lorenz63", ("twin.cycles=300", "twin.interval=0.1"), "read every 0.1"), 100),
    (Case("lorenz63", ("twin.cycles=300", "twin.interval=0.5"), "read every 0.5"), 100),
    (Case("lorenz63", ("twin.cycles=300",), "20 members"), 20),
]
