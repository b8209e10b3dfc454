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

#[test]
fn a_job_that_ran_out_of_memory_needed_all_of_it_and_other_failures_show_nothing() {
    check(
        "JobID|State|Start|End|AllocTRES|TotalCPU|MaxRSS
1|OUT_OF_ME+|0|100|cpu=4,mem=8G|01:40|
1.batch|FAILED|0|100|cpu=4,mem=8G|01:40|900M
2|FAILED|1|101|cpu=4,mem=8G|01:40|
2.batch|FAILED|1|101|cpu=4,mem=8G|01:40|900M
3|COMPLETED|2|102|cpu=4,mem=8G|01:40|
3.0|OUT_OF_MEMORY|2|102|cpu=4,mem=8G|01:40|900M
4|TIMEOUT|3|103|cpu=4,mem=8G|01:40|
4.batch|CANCELLED|3|103|cpu=4,mem=8G|01:40|900M",
        &["_ 8Gi", "_ _", "_ 8Gi", "1 900Mi"],
    );
    check(
        "task_id\tstatus\texit\tstart\tcomplete\tmemory\tpeak_rss
1\tFAILED\t137\t1738576800000\t1738576860000\t8 GB\t900 MB
2\tFAILED\t1\t1738576800000\t1738576860000\t8 GB\t900 MB",
        &["_ 8Gi", "_ _"],
    );
}
