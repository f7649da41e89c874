//! The command under a launcher. With the `mpi` feature, that is Open MPI's `mpirun`.

#[test]
#[cfg(not(feature = "mpi"))]
fn a_build_without_mpi_refuses_to_be_one_of_several_ranks() {
    use crate::common::{Outcome, Sandbox};
    let sandbox = Sandbox::new();
    let run = |variables: &[(&str, &str)]| Outcome::of(sandbox.command("run nile --out out").envs(variables.to_vec()));
    for name in ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"] {
        run(&[(name, "2")]).fails(2, &["one of 2 ranks", "`mpi` feature"]);
    }
    for name in ["PMIX_RANK", "PALS_RANKID"] {
        run(&[(name, "1")]).fails(2, &["one of several ranks", "`mpi` feature"]);
    }
    assert!(!sandbox.path("out").exists());
    Outcome::of(sandbox.command("examples").env("PMIX_RANK", "0")).succeeds();
    run(&[("PMI_SIZE", "2"), ("UNIFILTER_ALONE", "1")]).succeeds();
}

#[cfg(feature = "mpi")]
mod under_mpirun {
    use std::process::{Command, Stdio};
    use std::time::Duration;

    use crate::common::{Outcome, Sandbox};

    const RING: &str = "run lorenz96-sparse --set state.x.size=257 --set filter.members=8 --backend cpu";
    const PLANE: &str = "run plume --set grid.x.size=67 --set grid.y.size=7 --set filter.members=8 --backend cpu";

    fn launch(sandbox: &Sandbox, ranks: usize, line: &str) -> Command {
        let mut command = Command::new("mpirun");
        command.args(["--allow-run-as-root", "--oversubscribe", "--timeout", "300", "-n", &ranks.to_string()]);
        command.arg(env!("CARGO_BIN_EXE_unifilter")).args(line.split_whitespace()).current_dir(sandbox.path(""));
        command
    }

    fn run(sandbox: &Sandbox, ranks: usize, line: &str) -> Outcome {
        Outcome::of(&mut launch(sandbox, ranks, line))
    }

    #[test]
    fn one_two_and_three_ranks_write_the_same_tables_and_one_summary() {
        for line in [RING, PLANE] {
            let sandbox = Sandbox::new();
            let line = format!("{line} --set twin.cycles=3 --smooth 1 --json");
            sandbox.run(&format!("{line} --out alone")).succeeds();
            for ranks in 1..=3 {
                assert_eq!(run(&sandbox, ranks, &format!("{line} --out {ranks}")).json()["ranks"], ranks);
                let tables = ["state.csv", "parameters.csv", "smoothed.csv", "state.nc"];
                sandbox.assert_same("alone", &ranks.to_string(), &tables);
            }
        }
    }

    #[test]
    fn ranks_that_are_told_no_count_find_each_other() {
        let sandbox = Sandbox::new();
        for ranks in ["1", "2"] {
            let mut job = Command::new("mpirun");
            job.args(["--allow-run-as-root", "--oversubscribe", "--timeout", "300", "-n", ranks]);
            job.args(["env", "-u", "OMPI_COMM_WORLD_SIZE", env!("CARGO_BIN_EXE_unifilter")]);
            job.args(RING.split_whitespace()).args(["--set", "twin.cycles=2", "--json"]);
            assert_eq!(Outcome::of(job.current_dir(sandbox.path(""))).json()["ranks"].to_string(), ranks);
        }
    }

    #[test]
    fn one_rank_speaks() {
        let sandbox = Sandbox::new();
        run(&sandbox, 3, "run nile --no-such-flag").fails(2, &["--no-such-flag"]);
        run(&sandbox, 3, "run missing.toml").fails(2, &["missing.toml"]);
        run(&sandbox, 3, "analyse missing.nc --obs a.csv --out out").fails(2, &["missing.nc"]);
        run(&sandbox, 2, "compare lorenz63").fails(2, &["`compare` cannot be split"]);
        run(&sandbox, 3, &format!("{RING} --set model.dt=1 --set twin.interval=9")).fails(1, &["diverged"]);
        let small = run(&sandbox, 3, "run lorenz96-sakov --set twin.cycles=2").succeeds();
        assert_eq!(small.stderr.matches("too small to split").count(), 1);
    }

    #[test]
    #[cfg(target_os = "linux")]
    fn a_job_that_loses_a_rank_ends_and_resumes() {
        let sandbox = Sandbox::new();
        let line = format!("{RING} --checkpoint-every 0");
        let mut job =
            launch(&sandbox, 3, &format!("{line} --set twin.cycles=1000000 --set output.state=all --out out"));
        let mut job = job.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        let cycles =
            || std::fs::read_to_string(sandbox.path("out/parameters.csv")).unwrap_or_default().lines().count() / 3;
        while cycles() < 3 {
            assert!(job.try_wait().unwrap().is_none());
            std::thread::sleep(Duration::from_millis(5));
        }
        // The newest of the launcher's children.
        assert!(Command::new("pkill").args(["-KILL", "-n", "-P", &job.id().to_string()]).status().unwrap().success());
        let status = job.wait().unwrap().code();
        assert!(status == Some(128 + 9), "{status:?}");
        let line = format!("{line} --set output.state=all --set twin.cycles={}", cycles() + 2);
        run(&sandbox, 2, &format!("{line} --resume out")).succeeds();
        sandbox.run(&format!("{line} --out whole")).succeeds();
        sandbox.assert_same("whole", "out", &["state.csv", "parameters.csv"]);
    }
}
