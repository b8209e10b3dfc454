//! The reader reports everything that it drops or assumes.

use crate::{check, load};

const MIXED: &str = "Jobs\nid,arrival,end,cpu,memory,owner\n\
                     fine,0,9,1,,x\nopen,2,,1,1Gi,x\nzero,3,3,1,1Gi,x\n\
                     huge,0,1,16,32Gi,x\nidle,0,1,0,0,x\nlate,9,Unknown,1,1Gi,x\n";

#[test]
fn every_job_is_accounted_for() {
    let fine = "fine 0..9000000 cpu=1 _ _";
    check(
        MIXED,
        "",
        &[
            fine,
            "open 2000000..9000000 cpu=1,memory=1Gi _ _",
            "late 9000000..10000000 cpu=1,memory=1Gi _ _",
        ],
    );
    assert_eq!(
        load(MIXED, "").unwrap().notices.lines(),
        [
            r#"read as CSV: job_id from "id", arrival from "arrival" (seconds), departure from "end" (seconds), cpu from "cpu" (as written), memory from "memory" (as written)"#,
            "ran 2 jobs with no departure for their elapsed time, or else until the trace ends; \
             --unfinished skip leaves such out (lines 4, 8)",
            "left out 1 job of zero length (line 5)",
            "left out 1 job too large for any VM (line 6)",
            "left out 1 job needing none of the VM's resources (line 7)",
            "read a blank amount as zero in 1 job (line 3)",
            "skipped 1 line of titles, comments or totals (line 1)",
            r#"ignored columns that are not resources of the VM: "owner""#,
        ]
    );
    check(MIXED, "--unfinished=skip", &[fine]);
    let skipped = load(MIXED, "--unfinished=skip").unwrap().notices.lines();
    assert_eq!(skipped[1], "left out 2 jobs with no departure (lines 4, 8)");
}

#[test]
fn doubts_are_told() {
    for (file, expected) in [
        ("arrival,end,cpu\n0,1,1", "no column gives memory"),
        ("arrival,end,cpu,memory\n0,1,1,14336", "every job needs under a thousandth of a VM's mem"),
        ("arrival,end,cpu,memory\n0,1,4000,1Gi", "most jobs need more cpu than any VM has"),
        ("arrival,end,cpu,memory\n2024-01-01,2024-01-02,1,1Gi", "read dates with no offset as UTC"),
        ("arrival,end,cpu,memory\n45352.41,45352.47,1,1Gi", "read times as seconds, but they look"),
    ] {
        let lines = load(file, "").unwrap().notices.lines();
        assert!(lines.last().is_some_and(|line| line.starts_with(expected)), "{lines:?}");
    }
    let clean = load("arrival,end,cpu,memory\n0,45352,1,1Gi", "").unwrap();
    assert_eq!(clean.notices.lines().len(), 1);
}
