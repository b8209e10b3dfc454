//! Buildkite's jobs, which its REST API lists within their builds.

use serde_json::Value;

use super::export::{JsonTool, Run, first, texts};
use crate::Format;
use crate::input::json_object::Outline;

pub(super) const TOOL: JsonTool = JsonTool {
    format: Format::Buildkite,
    name: "Buildkite's list of jobs",
    sources: ["id", "started_at", "finished_at", "step_key or name", "agent_query_rules"],
    sizes: None,
    measures: None,
    time_unit: "",
    recognises,
    runs,
};

/// A pipeline's steps have types too, but no ids.
fn recognises(job: &Outline) -> bool {
    job.has("id")
        && match job.text("type").as_deref() {
            Some("script") => {
                job.has_any(&["agent_query_rules", "runnable_at", "step_key", "build_url", "agent"])
            }
            Some("manual") => job.has_any(&["unblockable", "unblocked_at"]),
            Some("trigger") => job.has("triggered_build"),
            kind => kind == Some("waiter"),
        }
}

fn runs(job: &Value) -> Result<Vec<Run>, String> {
    let run = Run {
        id: first(job, &["id"]),
        start: first(job, &["started_at"]),
        end: first(job, &["finished_at"]),
        class: first(job, &["step_key", "name"]),
        labels: texts(&job["agent_query_rules"]),
        ..Run::default()
    };
    // Only `script` jobs take an agent. The other types just wait.
    Ok(Vec::from_iter(job.get("type").is_none_or(|kind| kind == "script").then_some(run)))
}
