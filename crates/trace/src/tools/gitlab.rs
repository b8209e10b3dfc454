//! GitLab's jobs, from its REST API.

use serde_json::Value;

use super::export::{JsonTool, Run, first, texts};
use crate::Format;

pub(super) const TOOL: JsonTool = JsonTool {
    format: Format::Gitlab,
    name: "GitLab's list of jobs",
    sources: ["id", "started_at", "finished_at", "name", "tag_list"],
    sizes: None,
    measures: None,
    time_unit: "",
    recognises: |job| {
        job.has("stage")
            && job.has("started_at")
            && job.has_any(&["tag_list", "pipeline", "allow_failure"])
    },
    runs,
};

fn runs(job: &Value) -> Result<Vec<Run>, String> {
    let run = Run {
        id: first(job, &["id"]),
        start: first(job, &["started_at"]),
        end: first(job, &["finished_at"]),
        class: first(job, &["name"]),
        labels: texts(&job["tag_list"]),
        elapsed: job["duration"].as_f64(),
        ..Run::default()
    };
    // A trigger job only waits for another pipeline.
    Ok(Vec::from_iter(job.get("downstream_pipeline").is_none().then_some(run)))
}
