//! What jobs were measured to use.

use fleetfit_trace::Trace;

use crate::samples::*;
use crate::{load, refuses};

/// Each job's mean CPU and peak memory.
fn uses(trace: &Trace) -> Vec<String> {
    let shown =
        |amount: Option<fleetfit_core::Quantity>| amount.map_or("_".into(), |it| it.to_string());
    let uses = (0..trace.jobs.len()).map(|index| trace.used(index));
    uses.map(|it| format!("{} {}", shown(it.cpu), shown(it.memory))).collect()
}

#[track_caller]
fn check(file: &str, expected: &[&str]) {
    let trace = load(file, "").unwrap_or_else(|error| panic!("{error}"));
    assert_eq!(uses(&trace), expected);
    let mut written = Vec::new();
    trace.write_csv(&mut written).expect("writing to memory");
    assert_eq!(uses(&load(written, "").expect("it reads back")), expected);
}

#[test]
fn a_table_has_it_in_the_unit_of_the_request_unless_it_names_another() {
    let rows = "\n9,10,2,1024,0.5,200\n0,10,2,1024,,-1\n5,10,2,1024,NA,1Gi";
    check(
        &format!("start,end,cpu,memory (MiB),used_cpu,used_memory{rows}"),
        &["_ _", "_ 1Gi", "500m 200Mi"],
    );
    check(
        &format!("start,end,cpu,memory (MiB),Used CPU,Peak memory (KiB){rows}"),
        &["_ _", "_ 1Gi", "500m 204800"],
    );
    refuses("start,end,cpu,used_cpu\n0,1,1,lots", "", r#"line 2, column "used_cpu""#);
}

#[test]
fn nextflow_has_it_beside_the_request() {
    check(NEXTFLOW_RAW, &["75m 1024"]);
    check(NEXTFLOW, &["1955m 1536Mi", "900m 524288"]);
}

#[test]
fn sacct_has_cpu_time_for_the_job_and_memory_for_each_step() {
    check(
        "JobID|Start|End|AllocTRES|TotalCPU|MaxRSS|NTasks
1|0|100|cpu=4,mem=8G,node=1|02:30.000||
1.batch|0|100|cpu=4,mem=8G,node=1|00:30.000|102400K|1
1.0|0|100|cpu=4,mem=8G,node=1|02:00.000|256M|4
2|1|100|cpu=4,mem=8G,node=1|00:00:00||
3|2|102|cpu=8,mem=8G,node=2|10:00||
3.0|2|102|cpu=8,mem=8G,node=2|10:00|1G|2",
        &["1500m 1Gi", "_ _", "3 1Gi", "3 1Gi"],
    );
}
