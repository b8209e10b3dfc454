//! Slurm's jobs, from `sacct --json`.

use serde_json::Value;

use super::export::{Amounts, JsonTool, Run, first, items, text};
use crate::Format;
use crate::jobs::Failure;

pub(super) const TOOL: JsonTool = JsonTool {
    format: Format::Slurm,
    name: "Slurm's sacct",
    sources: ["job_id", "time.start", "time.end", "name", "partition"],
    sizes: Some("tres.allocated, with memory in MiB"),
    measures: Some(["time.total", "the steps' tres.requested"]),
    time_unit: "s",
    recognises: |job| job.has("job_id") && job.has("tres") && job.has_within("time", "start"),
    runs,
};

fn runs(job: &Value) -> Result<Vec<Run>, String> {
    let mut amounts = Amounts::default();
    for tres in items(&job["tres"]["allocated"]).filter(|tres| tres["count"].is_u64()) {
        match &*text(&tres["type"]) {
            "mem" => amounts.add("memory", &tres["count"], "Mi")?,
            "gres" => amounts.add(&text(&tres["name"]), &tres["count"], "")?,
            name => amounts.add(name, &tres["count"], "")?,
        }
    }
    // For a time that has not come, Slurm writes 0 or sometimes one of the two largest 32-bit numbers.
    let time =
        |key| job["time"][key].as_u64().filter(|time| (1..u64::from(u32::MAX - 1)).contains(time));
    let [start, end] =
        ["start", "end"].map(|key| time(key).map(|time| time.to_string()).unwrap_or_default());
    Ok(vec![Run {
        id: first(job, &["job_id"]),
        start,
        end,
        class: first(job, &["name"]),
        labels: vec![first(job, &["partition"])],
        machines: amounts.0.get("node").map_or(1, |millis| millis / 1000),
        amounts,
        elapsed: job["time"]["elapsed"].as_f64(),
        cpu_time: job["time"]["total"]["seconds"].as_f64(),
        peak_memory: peak_memory(job),
        failure: Failure::of_slurm(&job["state"]["current"].to_string()),
        ..Run::default()
    }])
}

/// The highest memory use of any of a job's steps. Despite its name, a step's `tres.requested` is what the step used.
fn peak_memory(job: &Value) -> Option<u64> {
    let usage = items(&job["steps"]).map(|step| &step["tres"]["requested"]);
    let all = usage.flat_map(|it| items(&it["total"]).chain(items(&it["max"])));
    all.filter(|tres| tres["type"] == "mem").filter_map(|tres| tres["count"].as_u64()).max()
}
