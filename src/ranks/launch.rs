//! Finds out whether a launcher such as `mpirun` started this process as one of several, and joins them.

use super::Ranks;
use crate::error::Error;

/// With this set, a process takes no notice of its launcher.
const ALONE: &str = "UNIFILTER_ALONE";

/// The variables in which launchers give the number of ranks and each one's own: Open MPI's, MVAPICH's,
/// that of MPICH and Intel MPI, and Slurm's `srun`.
const LAUNCHERS: [[&str; 2]; 4] = [
    ["OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"],
    ["MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"],
    ["PMI_SIZE", "PMI_RANK"],
    ["SLURM_STEP_NUM_TASKS", "SLURM_PROCID"],
];

/// Why a process that is one of several cannot join the others.
pub struct Refusal {
    pub rank: usize,
    pub error: Error,
}

/// Does the work as one of the launcher's ranks, or else alone.
pub fn with_ranks<T>(work: impl FnOnce(Ranks) -> T) -> Result<T, Refusal> {
    let number = |name: &str| std::env::var(name).ok()?.trim().parse::<usize>().ok();
    let launched = LAUNCHERS.iter().find_map(|[count, rank]| Some((number(count)?, number(rank).unwrap_or(0))));
    let Some((count, rank)) = launched.filter(|&(count, _)| count > 1 && std::env::var_os(ALONE).is_none()) else {
        return Ok(work(Ranks::default()));
    };
    join(work).map_err(|why| {
        let text = format!("this process is one of {count} ranks, but {why}. To let each run by itself, set {ALONE}=1");
        Refusal { rank, error: Error::Input(text) }
    })
}

#[cfg(feature = "mpi")]
fn join<T>(work: impl FnOnce(Ranks) -> T) -> Result<T, &'static str> {
    let joined = super::mpi::with_ranks(|ranks| (!ranks.is_alone()).then(|| work(ranks))).flatten();
    joined.ok_or("MPI does not see the others; start it with this MPI's own `mpirun`, or with `srun --mpi=pmix`")
}

#[cfg(not(feature = "mpi"))]
fn join<T>(_: impl FnOnce(Ranks) -> T) -> Result<T, &'static str> {
    Err("it was built without the `mpi` feature; build it with `--features mpi`")
}
