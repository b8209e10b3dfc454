//! What real tools export.

use crate::samples::*;
use crate::{load, reads, refuses};

#[test]
fn sacct_has_steps_arrays_and_jobs_on_several_nodes() {
    let jobs = [
        "7 0..60 cpu=4,gpu=1,memory=16Gi",
        "8_1 10..40 cpu=64,memory=768Mi",
        "_ 10..40 cpu=64,memory=768Mi",
        "9+0 20..60 cpu=1,memory=500Mi",
    ];
    let said =
        ["read as Slurm's sacct", "1 row of steps", "1 job that never started", "split 1 job"];
    reads(SACCT, "", &jobs, &said);
    reads(SACCT.replace('\n', "|\n"), "", &jobs, &said);
    let (header, rows) = SACCT.split_once('\n').unwrap();
    reads(
        rows.replace("a \"b|c", "a"),
        &format!("--header={}", header.replace('|', ",")),
        &jobs,
        &said,
    );
    let trace = load(SACCT, "").unwrap();
    assert_eq!(trace.classes[0], "a \"b|c");
    assert_eq!(trace.jobs[1].expected_duration().unwrap().as_secs(), 86_400);
    reads(SACCT_JSON, "", &["7 0..60 cpu=4,gpu=1,memory=2Gi"], &["1 job that never started"]);
}

#[test]
fn sacct_of_fixed_width_has_memory_for_each_cpu_or_node() {
    let jobs = [
        "1234567_1000 0..60 cpu=4,memory=16000Mi",
        "2 10..60 cpu=4,memory=11Gi",
        "_ 10..60 cpu=4,memory=11Gi",
    ];
    reads(SACCT_FIXED, "", &jobs, &["2 rows of steps"]);
    reads(SACCT_FIXED, "--column=memory=ReqMem", &jobs, &[]);
    refuses(
        "JobID Start End  AllocTRES\n----- ----- --- ----------\n1         0  60 billing=4+",
        "",
        "give sacct -P",
    );
    refuses("JobID|Start|End|ReqMem\n1|0|60|4Gc", "", "add AllocCPUS");
    refuses("JobID|JobName|AllocCPUS|State\n1|a|4|COMPLETED", "", "sacct -aXP");
}

#[test]
fn sacct_is_read_whatever_its_fields_and_however_it_was_saved_since() {
    for (file, job) in [
        (
            "JobID|Start|End|ReqCPUS|AllocTRES\n1|0|60|1|cpu=8,gres/gpu:a100=1,gres/gpu:v100=2",
            "1 0..60 cpu=8,gpu=3",
        ),
        ("JobID|Start|End|NCPUS|AllocGRES\n1|0|60|8|gpu:v100:2", "1 0..60 cpu=8,gpu=2"),
        ("JobID|Submit|Elapsed|End|NCPUS\n1|0|01:00|90|8\n2|0|00:00|Unknown|8", "1 0..60 cpu=8"),
        (
            "\"JOBID\"|\"START\"|\"END\"|\"Alloc Tres\"\n\"1\"|\"0\"|\"60\"|\"cpu=8\"",
            "1 0..60 cpu=8",
        ),
    ] {
        reads(file, "", &[job], &[]);
    }
}

#[test]
fn a_job_that_is_listed_twice_counts_once_with_its_end() {
    let windows = "JobID|Start|End|NCPUS\n1|0|Unknown|4\n2|5|90|4\nJobID|Start|End|NCPUS\n1|0|60|4\n2|5|90|4\n2|95|99|4";
    reads(
        windows,
        "",
        &["1 0..60 cpu=4", "2 5..90 cpu=4", "2 95..99 cpu=4"],
        &["2 jobs listed before"],
    );
    assert_eq!(crate::brief(NEXTFLOW.repeat(2), "").0, crate::brief(NEXTFLOW, "").0);
}

#[test]
fn ids_with_a_point_are_steps_only_in_sacct() {
    let file = "JobID|Start|End|NCPUS\n1.5|0|60|4";
    reads(file, "--format=csv", &["1.5 0..60 cpu=4"], &[]);
    reads(file.to_lowercase(), "", &["1.5 0..60 cpu=4"], &[]);
    reads(file.to_lowercase(), "--format=slurm", &[], &["1 row of steps"]);
}

#[test]
fn nextflow_readable_and_raw() {
    let jobs = ["1 0..80 cpu=1955m,memory=1536Mi", "2 14..14.5 cpu=900m,memory=524288"];
    reads(
        NEXTFLOW,
        "",
        &jobs,
        &[r#""peak_rss" (1G is 1Gi; a measurement"#, "1 job that never started"],
    );
    assert_eq!(load(NEXTFLOW, "").unwrap().classes, ["ALIGN", "SORT"]);
    reads(NEXTFLOW_RAW, "", &["1 0..60 cpu=2,memory=6Gi"], &[r#""start" (milliseconds)"#]);
}

#[test]
fn pods_need_what_the_scheduler_counts() {
    let jobs = [
        "done 0..60 cpu=1600m,gpu=1,memory=8Gi",
        "evicted 10..20 cpu=2",
        "running 20..60 cpu=250m",
    ];
    reads(PODS, "--size=app=web:cpu=250m", &jobs, &["Kubernetes", "1 job that never started"]);
    reads(PODS, "", &jobs[..2], &[r#"labels or classes "app=web""#]);
}

#[test]
fn aws_batch_has_attempts_arrays_and_nodes() {
    let retried =
        ["retried 0..10 cpu=250m,gpu=1,memory=4Gi", "retried 30..60 cpu=250m,gpu=1,memory=4Gi"];
    let jobs = [
        retried[0],
        "array:0 1..60 cpu=2,memory=512Mi",
        "mpi#0 2..3 cpu=8",
        "mpi#1 2..3 cpu=4",
        retried[1],
    ];
    reads(
        BATCH,
        "",
        &jobs,
        &["1 job that never started", "1 row of steps, parents", "1 job listed before"],
    );
}

#[test]
fn ci_systems_come_in_pages_and_take_their_sizes_from_the_options() {
    for (file, format) in [(GITHUB, "github"), (GITLAB, "gitlab"), (BUILDKITE, "buildkite")] {
        let (sizes, jobs) = ("--size=cpu=2|--size=big:cpu=8", ["1 0..60 cpu=8", "4 10..20 cpu=2"]);
        reads(file, sizes, &jobs, &["never started"]);
        reads(file, &format!("{sizes}|--format={format}"), &jobs, &[]);
        refuses(file, "", r#"--size LABEL:cpu=8; the labels are "big""#);
    }
    let from_gh = r#"{"jobs": [
        {"databaseId": 1, "conclusion": "success", "startedAt": "2025-02-03T10:00:00Z", "completedAt": "2025-02-03T10:01:00Z"},
        {"databaseId": 2, "conclusion": "", "startedAt": "2025-02-03T10:00:30Z", "completedAt": "0001-01-01T00:00:00Z"}]}"#;
    reads(from_gh, "--size=cpu=1", &["1 0..60 cpu=1", "2 30..60 cpu=1"], &[]);
}

#[test]
fn a_job_with_no_end_counts_for_its_elapsed_time_and_the_newest_is_not_dropped() {
    let sacct = "JobID|Start|End|Elapsed|NCPUS\n1|0|Unknown|02:00:00|4\n2|10|20|00:00:10|4";
    reads(sacct, "", &["1 0..7200 cpu=4", "2 10..20 cpu=4"], &["1 job with no departure"]);
    reads("id,start,end,elapsed,cpu\n1,0,,90,1", "", &["1 0..90 cpu=1"], &[]);
    reads("id,start,end,cpu\n1,0,5,1\n2,9,,1", "", &["1 0..5 cpu=1", "2 9..10 cpu=1"], &[]);
}

#[test]
fn jobs_with_names_or_times_of_their_own_are_not_repeats() {
    let matrix = |id| {
        format!(
            r#"{{"id": {id}, "run_id": 9, "run_attempt": 1, "name": "test", "conclusion": "success", "labels": [],
            "runner_name": "r", "started_at": "2025-02-03T10:00:00Z", "completed_at": "2025-02-03T10:01:00Z"}}"#
        )
    };
    let github = format!(r#"{{"jobs": [{}, {}, {}]}}"#, matrix(1), matrix(2), matrix(1));
    reads(github, "--size=cpu=1", &["1 0..60 cpu=1", "2 0..60 cpu=1"], &["1 job listed before"]);
    let clusters = "JobID|JobName|Start|End|NCPUS\n1|a|0|60|4\n1|b|0|60|4\n1|a|0|90|4";
    reads(clusters, "", &["1 0..60 cpu=4", "1 0..60 cpu=4", "1 0..90 cpu=4"], &[]);
}

#[test]
fn a_nextflow_task_that_started_and_was_aborted_counts() {
    let file = "task_id\thash\tstatus\tstart\tcomplete\tcpus
1\ta1/01\tFAILED\t1738576800000\t1738576860000\t2
2\ta1/02\tABORTED\t1738576810000\t-\t2
3\ta1/03\tABORTED\t-\t-\t2";
    reads(file, "", &["1 0..60 cpu=2", "2 10..60 cpu=2"], &["1 job that never started"]);
}
