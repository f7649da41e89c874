//! What cannot be split is refused, and a failure on any rank ends them all.

use super::{Case, RING};
use crate::error::Error;

const LINE: &str = r#"
    model = { equations = "du[i]/dt = u[i+1] - u[i]", dt = 0.5 }
    state.u = { size = 300, boundary = "periodic", mean = 0, sd = 1, noise = 0.1 }
    observations.channels.y = { of = "u[i]", sd = 0.3 }
    twin = { cycles = 6, interval = 1 }
"#;

#[test]
fn what_is_not_split_is_refused_by_name_before_anything_is_written() {
    let cases = [
        ("filter.method=letkf", "`letkf`"),
        ("filter.method=aug-enkf", "`aug-enkf`"),
        ("filter.method=united-paper", "`united-paper`"),
        ("filter.method=ensf filter.batch=4", "`filter.batch`"),
        ("filter.localization=none", "`filter.localization"),
        ("observations.channels.y.of='mean(u[i])'", "a `mean`"),
    ];
    for (keys, name) in cases {
        let case = Case::of_text(LINE, keys);
        let refused = case.run_until(2, "out", 1);
        assert!(
            matches!(&refused, Err(Error::Input(text)) if text.contains(name) && text.contains("cannot be split")),
            "{refused:?}"
        );
        assert!(!case.path("out").exists());
    }
}

#[test]
fn a_failure_on_the_last_rank_leaves_the_rows_and_the_summary_of_one_process() {
    // The twin's reading fails in the first case, and the filter's forecast in the second.
    let failing = [
        "observations.channels.y.of='u[i]+log(2.5-t*floor(i/290))'",
        "model.equations='du[i]/dt=-u[i]+log(1-k*t*floor(i/290))' model.constants.k=0.4 twin.parameters.k=0",
    ];
    for keys in failing {
        let case = Case::of_text(LINE, keys);
        let [alone, split] =
            [1, 3].map(|count| case.run_until(count, &count.to_string(), u64::MAX).unwrap_err().to_string());
        assert!(alone.contains("cycle 3") && split == alone, "{alone} {split}");
        case.assert_same("1", "3");
    }
}

#[test]
fn a_checkpoint_that_lacks_one_ranks_share_is_passed_over() {
    let case = Case::new(RING);
    case.run(1, "whole");
    case.run_until(3, "out", 2).unwrap();
    case.run_until(3, "out", 4).unwrap();
    let mut bytes = std::fs::read(case.path("out/checkpoint.bin")).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle..middle + 1000].fill(0);
    std::fs::write(case.path("out/checkpoint.bin"), bytes).unwrap();
    assert_eq!(case.run(2, "out").cycles, 8);
    case.assert_same("whole", "out");
}

#[test]
fn a_file_that_cannot_be_written_ends_every_rank() {
    let case = Case::new(RING);
    case.run_until(3, "out", 2).unwrap();
    std::fs::create_dir(case.path("out/checkpoint.bin.partial")).unwrap();
    assert!(case.run_until(3, "out", 4).unwrap_err().to_string().contains("cannot write"));
    assert!(std::fs::read_to_string(case.path("out/summary.json")).unwrap().contains("failed"));
}
