use super::*;
use crate::backend::Precision;
use crate::filter::{MethodKind, Schedule, Settings};

const DECAY: &str = r#"title = "Decay"

[model]
equations = """
# β is the rate
dx/dt = -rate * x
"""
dt = 0.1

[state]
x = { mean = 1, sd = 0.5 }

[parameters]
rate = { mean = 1, sd = 0.5, min = 0 }

[observations.channels]
y = { of = "x", sd = 0.1 }
"#;

/// The example or `DECAY`, with `key=value` settings parted by `;`.
pub fn edited(base: &str, settings: &str) -> Result<Experiment> {
    let mut draft = if examples::find(base).is_some() { Draft::load(base)? } else { Draft::from_toml(base)? };
    for (key, value) in settings.split(';').filter_map(|setting| setting.split_once('=')) {
        draft.set(key, value)?;
    }
    draft.check()
}

fn refusal(base: &str, settings: &str) -> String {
    let error = edited(base, settings).expect_err(settings);
    assert_eq!(error.exit_status(), 2);
    error.to_string()
}

#[test]
fn a_mistake_in_an_equation_is_shown_in_its_file() {
    let expected = "the experiment, line 6, column 10: in `model.equations`: unknown name `rte`. Did you mean `rate`?\n    \
                    dx/dt = -rte * x\n             ^^^";
    let text = DECAY.replace("-rate", "-rte");
    assert_eq!(refusal(&text, ""), expected);
    assert_eq!(refusal(&text.replace('\n', "\r\n"), ""), expected);
    assert_eq!(refusal(&text.replace("\"\"\"", "'''"), ""), expected);
}

#[test]
fn columns_count_escapes_as_they_are_written() {
    let message = refusal(&DECAY.replace("of = \"x\"", r#"of = "x\t\u00d7 2 + oops""#), "");
    assert!(message.starts_with("the experiment, line 17, column 27: in `observations.channels.y.of`"), "{message}");
    let message = refusal(&DECAY.replace("-rate * x", "-rate * \\\n   oops"), "");
    assert!(message.starts_with("the experiment, line 7, column 4:"), "{message}");
}

#[test]
fn a_mistake_in_the_file_names_its_line_and_the_fix() {
    for (from, to, line, advice) in [
        ("dt = 0.1", "dtt = 0.1", 8, "unknown key `model.dtt`. Did you mean `dt`?"),
        ("[parameters]", "[paramters]", 13, "Did you mean `parameters`?"),
        ("mean = 1, sd = 0.5 }", "mean = 1, std = 0.5 }", 11, "Did you mean `sd`?"),
        ("mean = 1, sd = 0.5 }", "mean = 1 }", 11, "`state.x.sd` is missing"),
        ("sd = 0.5, min", "sd = -0.5, min", 14, "`parameters.rate.sd` is -0.5"),
        ("dx/dt = -rate * x", "", 11, "`x` has no equation"),
        ("\"Decay\"", "“Decay”", 1, "curly quotes"),
        ("dt = 0.1", "dt = 0,1", 8, "decimal point"),
        ("sd = 0.1", "sd = 0,1", 17, "decimal point"),
        ("dt = 0.1", "dt = \"0,1\"", 8, "decimal point"),
        ("dt = 0.1", "dt = \"fast\"", 8, "must be a finite number above 0"),
        ("dt = 0.1", "dt = 1/24", 8, "an expression goes in quotes"),
        ("dt = 0.1", "dt = .1", 8, "a digit on each side"),
        ("dt = 0.1", "dt =\u{a0}0.1", 8, "non-breaking"),
        ("min = 0", "min = −1", 14, "plain minus"),
        ("rate = {", "β = {", 14, "in quotes"),
        ("dt = 0.1", "dy/dt = 0.1", 8, "equations go inside"),
        ("dt = 0.1", "dt: 0.1", 8, "`key = value`"),
        ("dt = 0.1", "dt = 0.1\ndt = 0.2", 9, "duplicate"),
    ] {
        let message = refusal(&DECAY.replace(from, to), "");
        assert!(
            message.starts_with(&format!("the experiment, line {line}, ")) && message.contains(advice),
            "{to}: {message}"
        );
    }
}

#[test]
fn every_value_is_checked() {
    for (base, settings, advice) in [
        (DECAY, "format=2; novel=1", "format 2"),
        (DECAY, "model.dt=0", "above 0"),
        (DECAY, "model.dt=nan", "finite"),
        (DECAY, "model.builtin=sri", "Did you mean `sir`?"),
        (DECAY, "model.integrator=rk45", "Did you mean `rk4`?"),
        (DECAY, "model.constants.x=1", "already a state variable"),
        (DECAY, "model.inputs=[\"y\"]", "no input has"),
        (DECAY, "model.dt.x=1", "not a table"),
        (DECAY, "model..dt=1", "cannot set"),
        (DECAY, "state={}", "is not in `[state]`"),
        (DECAY, "state.x=1", "{ mean = …, sd = … }"),
        (DECAY, "state.x.mean=inf", "finite"),
        (DECAY, "state.x.mean=[1, 2]", "has 2 values"),
        (DECAY, "state.x.sd=-1", "0 or more"),
        (DECAY, "state.x.noise=-1", "0 or more"),
        (DECAY, "state.x.min=2; state.x.max=1", "at most `max`"),
        (DECAY, "state.x.max=nan", "a number"),
        (DECAY, "state.x.boundary=zero", "`state.x.size` is missing"),
        (DECAY, "state.x.size=3; state.z.size=4", "share one grid"),
        (DECAY, "state.x.size=6e7; state.z.size=6e7", "the limit is 100000000"),
        (DECAY, "state.two words={mean=0,sd=1}", "cannot spell"),
        (DECAY, "parameters.rate=0.5", "`model.constants`"),
        (DECAY, "parameters.rate.drift=-1", "0 or more"),
        (DECAY, "parameters.rate.mean=-1; parameters.rate.sd=0", "within the bounds"),
        (DECAY, "parameters.rate.distribution=lognormal", "Did you mean `log-normal`?"),
        (DECAY, "parameters.rate.distribution=log-normal", "takes `median` and `log_sd`, and no `mean`"),
        (DECAY, "parameters.rate={distribution='log-normal', median=0, log_sd=1}", "above 0"),
        (DECAY, "parameters.rate={distribution='logit-normal', median=1, logit_sd=1}", "below 1"),
        (DECAY, "parameters.rate={distribution='uniform', min=0}", "`parameters.rate.max` is missing"),
        (DECAY, "state.x.mean=2 * x", "a start can use only"),
        (DECAY, "state.x.mean=[1]; state.x.sd=rate", "as `sd` depends on the model"),
        (DECAY, "state.x.reset=1", "true or false"),
        (DECAY, "observations.channels.y.distribution=poisson", "remove `sd`"),
        (DECAY, "observations.channels.y.distribution=student", "`observations.channels.y.df` is missing"),
        (DECAY, "observations.channels.y.trials=3", "distribution = \"binomial\""),
        (DECAY, "observations.channels.y={of='x', distribution='binomial', trials=2.5}", "a whole number"),
        (DECAY, "observations.channels.y={of='x', distribution='poisson', transform='log'}", "remove `transform`"),
        (DECAY, "events=[{at=1}]", "what the event adds"),
        (DECAY, "events=[{add.x=1}]", "`events.0.at` is missing"),
        (DECAY, "events=[{at=-1, add.x=1}]", "before `time.start`"),
        (DECAY, "events=[{at=1, every=2, add.x=1}]", "a `count` or a time `until`"),
        (DECAY, "events=[{at=0, every=1e-9, until=1, add.x=1}]", "from 1 to 100000 times"),
        (DECAY, "events=[{at=1, add.x=1, set.x=2}]", "cannot both"),
        (DECAY, "events=[{at=1, add.rate=1}]", "unknown key `events.0.add.rate`"),
        (DECAY, "events=[{at=1, add.x='dose'}]", "unknown name `dose`"),
        (DECAY, "events=[{at=1, add.x=1, subjects='A'}]", "no subject `A`"),
        (DECAY, "inputs.rain={times=[0, 1], values=[1]}", "each of the 2 `times`"),
        (DECAY, "inputs.rain={times=[1, 1], values=[1, 2]}", "both 1 and 2 at time 1"),
        (DECAY, "inputs.rain={interpolate=true}", "either a `file`"),
        (DECAY, "model.subjects=['A', 'A']", "different names"),
        ("paper-sir", "model.subjects=400", "can have 333"),
        ("paper-lorenz96", "model.subjects=2", "no fields"),
        ("doses", "twin.parameters.volume=-1", "above 0"),
        (DECAY, "observations.channels.y.sd=-1", "above 0"),
        (DECAY, "observations.channels.y.of=2 * z", "    2 * z\n        ^"),
        (DECAY, "observations.channels.y.transform=ln", "\"log\""),
        (DECAY, "observations.channels={}; observations.file=a.csv", "no channel"),
        (DECAY, "observations.fle=a.csv", "Did you mean `file`?"),
        (DECAY, "filter.members=1", "with `filter.members` set: `filter.members` is 1"),
        (DECAY, "filter.members=20.5", "whole number"),
        (DECAY, "filter.particles=1e18", "to 10000000"),
        (DECAY, "filter.inflation=0.9", "1 or more"),
        (DECAY, "filter.localization=-1", "half-width"),
        (DECAY, "filter.localisation=1", "Did you mean `localization`?"),
        (DECAY, "filter.method=letfk", "Did you mean `letkf`?"),
        (DECAY, "output.state=true", "\"last\""),
        (DECAY, "time.start=soon", "time.start"),
        ("paper-lorenz96", "state.x.size=3", "from 4"),
        ("paper-lorenz96", "state.x.size=1e12", "to 100000000"),
        ("paper-lorenz96", "state.x.mean=log(i)", "at index 0"),
        ("paper-lorenz96", "parameters={}", "needs `lambda`"),
        ("paper-sir", "model.constants.n=763", "Did you mean `N`?"),
        ("paper-sir", "state.E={mean=0,sd=1}", "unknown key `state.E`"),
        ("paper-sir", "state.S.size=4", "no fields"),
        ("paper-sir", "model.constants.N=0", "divides by 0"),
        ("paper-sir", "twin.parameters={beta=2}", "`twin.parameters.gamma` is missing"),
        ("paper-sir", "twin.parameters.bta=2", "Did you mean `beta`?"),
        ("paper-sir", "twin.cycles=0", "from 1"),
        ("paper-sir", "twin.interval=0", "above 0"),
        ("paper-sir", "twin.spin_up=1e12", "steps"),
        ("paper-sir", "twin.sites.S.stride=2", "no sites"),
        ("paper-sir", "observations.channels.S={of='S'}", "the twin adds"),
        ("paper-lorenz96", "twin.sites.direct.share=0.99", "more than 1"),
        ("paper-lorenz96", "twin.events=[{cycle=2, kik=1}]", "Did you mean `kick`?"),
    ] {
        let message = refusal(base, settings);
        assert!(message.contains(advice), "{settings}: {message}");
    }
}

#[test]
fn overrides_reach_every_setting() {
    let settings = "filter.method=ensf; filter.schedule=authors; filter.members=2e1; filter.particles='30'; \
        filter.localization=none; filter.inflation=1.5; filter.precision=f16; filter.pseudo_steps=7; filter.batch=1; \
        filter.iterations=3; filter.jitter=1/2; output.state=last";
    let experiment = edited(DECAY, settings).unwrap();
    let expected = Settings {
        smoothing: None,
        began_in_format_1: false,
        keeps_subjects_together: false,
        has_own_members: false,
        method: MethodKind::Ensf,
        members: Some(20),
        particles: Some(30),
        localization: Some(f64::INFINITY),
        inflation: Some(1.5),
        precision: Precision::F16,
        pseudo_steps: Some(7),
        batch: Some(1),
        iterations: Some(3),
        jitter: Some(0.5),
        schedule: Schedule::Authors,
    };
    assert_eq!((&experiment.problem().settings, experiment.output_state()), (&expected, Some(StateOutput::Last)));
    assert_eq!(for_test(&experiment.to_toml()).settings, expected);
}

#[test]
fn one_key_rescales_every_field_or_replaces_a_first_guess() {
    assert_eq!(edited("reaction-diffusion", "state.u.size=10").unwrap().model().rows(), 20);
    let (problem, _) = edited("paper-lorenz96", "state.x.mean=3").unwrap().open(&Options::default()).unwrap();
    assert_eq!(problem.mean, [3.0; 200]);
}

#[test]
fn deep_nesting_is_refused() {
    for text in [format!("a = {}", "[".repeat(100_000)), format!("{}b = 1", "a.".repeat(100_000))] {
        assert!(refusal(&text, "").contains("not TOML"));
    }
}

#[test]
fn a_refused_change_leaves_the_experiment_as_it_was() {
    let mut experiment = Experiment::from_toml(DECAY).unwrap();
    let before = experiment.to_toml();
    assert!(experiment.set("state.x.sd", "-1").is_err());
    assert_eq!(experiment.to_toml(), before);
    assert!(experiment.open(&Options::default()).err().unwrap().to_string().contains("has no readings"));
}

#[test]
fn what_has_no_effect_or_is_assumed_gets_a_notice() {
    assert!(edited(DECAY, "").unwrap().notices().is_empty());
    for (base, settings, notice) in [
        (DECAY, "parameters.spare={mean=0,sd=1}", "nothing uses the parameter `spare`"),
        (DECAY, "model.constants.rate=2", "known and not estimated"),
        (DECAY, "model={equations='dx/dt = -rate'}", "`model.dt` is left out"),
        (DECAY, "state.x.min=2", "beyond `min` or `max`"),
        (DECAY, "state.x.size=5; model.equations=dx[i]/dt = rate * x[i-1]; observations={}", "periodic"),
        ("lorenz96-arctan", "twin.guess.x=1", "`twin.guess.x`"),
        ("paper-lorenz96", "observations.file=a.csv", "first guess of `x`"),
    ] {
        let notices = edited(base, settings).unwrap().notices().to_vec();
        assert!(notices.len() == 1 && notices[0].contains(notice), "{settings}: {notices:?}");
    }
}

#[test]
fn a_prior_is_a_number_an_array_or_an_expression() {
    let problem = for_test(
        "model.equations = 'du[i]/dt = 0; dx/dt = 0; dv[i]/dt = 0'
        time.start = 10
        state.u = { size = 3, mean = 't + i^2', sd = [1, 0, 2.5] }
        state.x = { mean = -1, sd = 'sqrt(4)' }
        state.v = { size = 3, mean = 7, sd = 0 }",
    );
    assert_eq!(problem.mean, [10.0, 11.0, 14.0, -1.0, 7.0, 7.0, 7.0]);
    assert_eq!(problem.sd, [1.0, 0.0, 2.5, 2.0, 0.0, 0.0, 0.0]);
}

#[test]
fn a_file_is_read_however_it_was_saved_with_paths_beside_it() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::create_dir(folder.path().join("data")).unwrap();
    std::fs::write(folder.path().join("data/y.csv"), "time,y\n1,0.4\n2,0.1\n").unwrap();
    let text = format!("{DECAY}\n[observations]\nfile = 'data\\y.csv'\n").replace("Decay", "Désintégration");
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16 = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [text.replace('\n', "\r").into_bytes(), marked.into_bytes(), utf16] {
        let path = folder.path().join("e.toml");
        std::fs::write(&path, bytes).unwrap();
        let experiment = Experiment::load(&path).unwrap();
        assert_eq!(experiment.title(), "Désintégration");
        let moved = Experiment::from_toml(&experiment.to_toml()).unwrap();
        assert_eq!(moved.open(&Options::default()).unwrap().1.len(), 2);
    }
    assert!(Experiment::load(folder.path()).unwrap_err().to_string().contains("is a folder"));
    assert!(Experiment::load("lorenz64").unwrap_err().to_string().contains("Did you mean `lorenz63`?"));
}

#[test]
fn every_example_opens_without_a_notice_or_a_tuned_setting() {
    let manual = include_str!("../../docs/examples.md");
    for example in examples::ALL {
        let experiment = Experiment::load(example.name).unwrap();
        let (problem, mut source) = experiment.open(&Options::default()).unwrap();
        assert_eq!([experiment.notices(), source.notices()].concat(), [""; 0], "{}", example.name);
        assert_eq!((problem.settings.inflation, problem.settings.localization), (None, None));
        let arrivals = std::iter::from_fn(|| source.next().unwrap());
        assert!(arrivals.filter(|arrival| arrival.batch.readings.len() > 0).count() >= 50, "{}", example.name);
        assert!(manual.contains(&format!("`{}`", example.name)), "{}", example.name);
    }
}

#[test]
fn the_manuals_experiments_load() {
    for page in [include_str!("../../docs/experiment.md"), include_str!("../../docs/language.md")] {
        let blocks: Vec<&str> = page.split("```toml\n").skip(1).filter_map(|rest| rest.split("```").next()).collect();
        assert!(blocks.len() >= 2);
        for block in blocks {
            let mut experiment = Experiment::from_toml(block).unwrap_or_else(|error| panic!("{error}"));
            assert_eq!(experiment.notices(), [""; 0]);
            if !experiment.is_twin() {
                experiment.set_table("nile.csv", include_bytes!("../../examples/nile.csv").as_slice()).unwrap();
            }
            let (problem, mut source) = experiment.open(&Options::default()).unwrap();
            let mut filter = crate::Filter::start(problem, &Options::default()).unwrap();
            while let Some(arrival) = source.next().unwrap() {
                assert!(filter.assimilate(&arrival.batch).unwrap().readings > 0);
            }
        }
    }
}
