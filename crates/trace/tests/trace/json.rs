//! Finding the jobs in any JSON.

use crate::{brief, reads, refuses};

const A: &str = r#"{"id": "a", "start": 0, "end": 9, "cpu": 1, "steps": [{"start": 1, "end": 2}]}"#;
const B: &str = r#"{"id": "b", "start": 5, "end": 9, "cpu": 2}"#;
const JOBS: [&str; 2] = ["a 0..9 cpu=1", "b 5..9 cpu=2"];

#[test]
fn jobs_are_found_wherever_they_are_listed() {
    for file in [
        format!("[{A},{B}]"),
        format!("[\r\n  {A},\r\n  {B},\r\n]\r\n"),
        format!("# Jobs\n{A}\n// and\n\u{feff}{B}"),
        format!("My jobs\n```json\n[{A}]\n[{B}][]\n```"),
        format!(r#"{{"start": 0, "end": 99, "note": "}}\"", "runs": [{A}, {B}], "next": null}}"#),
        format!(r#"{{"data": {{"users": [{{"id": 1}}], "history": [{A}, {B}]}}}}"#),
        format!(r#"[{{"jobs": [{A}]}}, {{"jobs": [{B}]}}]"#),
        format!(r#"{{"jobs": {{"a": {A}, "b": {B}}}}}"#),
    ] {
        reads(file, "", &JOBS, &[]);
    }
}

#[test]
fn two_lists_that_could_be_jobs_must_be_named() {
    let file = format!(r#"{{"done": [{A}], "failed": [{B}]}}"#);
    refuses(&file, "", r#"both "done" and "failed" could be the list of jobs"#);
    reads(&file, "--list=done|--list=failed", &JOBS, &[]);
    reads(&file, "--list=failed", &["b 0..4 cpu=2"], &[r#"from the list "failed""#]);
}

#[test]
fn jobs_before_the_first_start_never_started() {
    let file = format!(r#"[{{"id": "new"}}, {{"id": "queued", "submit": 0, "cpu": 1}}, {A}, {B}]"#);
    reads(file, "", &JOBS, &["2 jobs that never started"]);
}

#[test]
fn a_document_may_be_far_larger_than_a_line() {
    let file = format!(r#"{{"jobs": [{}]}}"#, vec![A; 15_000].join(","));
    assert!(file.len() > 1 << 20);
    assert_eq!(brief(file, "").0.len(), 15_000);
}

#[test]
fn what_is_wrong_is_told_with_its_line() {
    for (file, expected) in [
        (format!("{{\"jobs\": [\n{A}"), "line 2: the JSON is cut short"),
        (
            format!("{A}\n{}", &B[..20]),
            "line 2: \"{\\\"id\\\": \\\"b\\\", \\\"start\\\":\" is cut short",
        ),
        (format!("[{A}\n{B}]"), "line 2"),
        (format!("{A}\n{{\n\"cpu\": 1,,\n}}"), "line 3"),
        (
            r#"{"jobs": [{"t0": 0, "t1": 9, "cpu": 1}]}"#.into(),
            r#"no column gives arrival among "t0", "t1""#,
        ),
        (r#"[{"start": 0, "end": 9}]"#.into(), "give the jobs a size with --size"),
    ] {
        refuses(file, "", expected);
    }
}
