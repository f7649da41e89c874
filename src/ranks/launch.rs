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

/// Those of launchers that give a rank its own number and no count: any on PMIx or PMI, and HPE's PALS.
const RANK_ONLY: [&str; 3] = ["PMIX_RANK", "PMI_RANK", "PALS_RANKID"];

/// Why a process that is one of several cannot join the others.
pub struct Refusal {
    /// Whether this is the one that says so.
    pub speaks: bool,
    pub error: Error,
}

struct Launch {
    rank: usize,
    count: Option<usize>,
}

impl Launch {
    fn of_process() -> Option<Self> {
        let number = |name: &str| std::env::var(name).ok()?.trim().parse::<usize>().ok();
        let counted = |[count, rank]: [&str; 2]| Some((number(count)?, number(rank).unwrap_or(0)));
        let uncounted = RANK_ONLY.into_iter().find_map(number);
        match LAUNCHERS.into_iter().find_map(counted) {
            Some((count, rank)) if count > 1 => Some(Self { rank, count: Some(count) }),
            // A count of 1 may be that of an outer job, within which another launcher started several.
            Some(_) => uncounted.filter(|&rank| rank > 0).map(|rank| Self { rank, count: None }),
            None => uncounted.map(|rank| Self { rank, count: None }),
        }
    }

    /// Without a count, rank 0 cannot tell whether there are others.
    fn may_be_alone(&self) -> bool {
        self.count.is_none() && self.rank == 0
    }

    fn refusal(&self, why: &str) -> Refusal {
        let count = self.count.map_or("several".into(), |count| count.to_string());
        let text = format!("this process is one of {count} ranks, but {why}. To let each run by itself, set {ALONE}=1");
        Refusal { speaks: self.rank == 0 || (self.count.is_none() && self.rank == 1), error: Error::Input(text) }
    }
}

/// Does the work as one of the launcher's ranks, or else alone.
pub fn with_ranks<T>(work: impl FnOnce(Ranks) -> T) -> Result<T, Refusal> {
    match Launch::of_process().filter(|_| std::env::var_os(ALONE).is_none()) {
        Some(launch) => join(&launch, work).map_err(|why| launch.refusal(why)),
        None => Ok(work(Ranks::default())),
    }
}

#[cfg(feature = "mpi")]
fn join<T>(launch: &Launch, work: impl FnOnce(Ranks) -> T) -> Result<T, &'static str> {
    const UNSEEN: &str =
        "MPI does not see the others; start it with this MPI's own `mpirun`, or with `srun --mpi=pmix`";
    let joined = super::mpi::with_ranks(|ranks, takes_threads| match ranks.is_alone() {
        true if !launch.may_be_alone() => Err(UNSEEN),
        false if !takes_threads => Err("this MPI does not grant MPI_THREAD_SERIALIZED; use one built with threads"),
        _ => Ok(work(ranks)),
    });
    joined.unwrap_or(Err(UNSEEN))
}

#[cfg(not(feature = "mpi"))]
fn join<T>(launch: &Launch, work: impl FnOnce(Ranks) -> T) -> Result<T, &'static str> {
    if launch.may_be_alone() {
        return Ok(work(Ranks::default()));
    }
    Err("it was built without the `mpi` feature; build it with `--features mpi`")
}
