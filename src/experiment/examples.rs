//! The experiments of `examples/`, built into the binary.

pub struct Example {
    pub name: &'static str,
    pub summary: &'static str,
    pub toml: &'static str,
    /// The name and text of the table that it reads.
    pub data: Option<(&'static str, &'static str)>,
}

macro_rules! example {
    ($name:literal, $summary:literal) => {
        Example {
            name: $name,
            summary: $summary,
            toml: include_str!(concat!("../../examples/", $name, ".toml")),
            data: None,
        }
    };
}

pub const ALL: &[Example] = &[
    example!("paper-sir", "The paper's epidemic: two unknown rates"),
    example!("paper-sir-noisy", "The same, with ten times the noise in the readings"),
    example!("paper-fokker-planck", "The paper's drift and diffusion of a density, read above a cut-off"),
    example!("paper-lorenz96", "The paper's Lorenz-96: 200 sites, half read, three unknown parameters"),
    example!("lorenz96-sparse", "Chaos with every other site unread, and three unknown parameters"),
    example!("lorenz96-arctan", "The score filter's benchmark: arctan readings, and a start far from the truth"),
    example!("lorenz96-kicked", "The same, with the truth kicked three times without warning"),
    example!("lorenz96-drift", "A forcing that steps from 8 to 10, and is followed"),
    example!("lorenz96-sakov", "The 40-site benchmark of Sakov and Oke"),
    example!("lorenz63", "The three-variable benchmark of Sakov, Oliver and Bertino"),
    example!("seir", "Equations: an epidemic in which only some cases are reported"),
    example!("stochastic-sir", "Equations: an epidemic of whole people, with counts of reported cases"),
    example!("doses", "Equations: repeated doses of a drug, with unknown noise and a limit of detection"),
    example!("predator-prey", "Equations: two populations, counted with log-normal errors"),
    example!("reaction-diffusion", "Equations: two coupled fields, of which one is never read"),
    example!("plume", "A plane: a pollutant in an unknown wind, read by stations between the cells"),
    example!("ginzburg-landau", "A plane: spiral turbulence in two fields, of which one is never read"),
    example!("shallow-water", "A plane: tides over a sandbank, with unknown friction"),
    Example {
        data: Some(("nile.csv", include_str!("../../examples/nile.csv"))),
        ..example!("nile", "Real data: how far the Nile's flow dropped after 1898")
    },
];

pub fn find(name: &str) -> Option<&'static Example> {
    ALL.iter().find(|example| example.name == name)
}
