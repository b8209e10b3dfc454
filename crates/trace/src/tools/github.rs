//! GitHub Actions' jobs, from its REST API or from `gh run view --json jobs`.

use serde_json::Value;

use super::export::{JsonTool, Run, first, items, text, texts};
use crate::Format;
use crate::jobs::repeats::hash;

pub(super) const TOOL: JsonTool = JsonTool {
    format: Format::Github,
    name: "GitHub Actions' list of jobs",
    sources: ["id", "started_at", "completed_at", "name", "labels"],
    sizes: None,
    measures: None,
    time_unit: "",
    // A workflow run also has a `conclusion`, but unlike a job it has a list of `jobs`.
    recognises: |job| {
        job.has("conclusion") && job.has_any(&["completed_at", "completedAt"]) && !job.has("jobs")
    },
    runs,
};

fn runs(job: &Value) -> Result<Vec<Run>, String> {
    // GitHub gives a start time even to a job that is waiting, or was skipped or cancelled before it got a runner.
    let had_no_runner = job.get("runner_name").is_none_or(|name| text(name).is_empty())
        && job["steps"].is_array()
        && items(&job["steps"]).len() == 0;
    let never_ran = job["conclusion"] == "skipped"
        || had_no_runner
            && (job["conclusion"] == "cancelled"
                || job["conclusion"] == "failure" && job.get("runner_name").is_some())
        || ["queued", "waiting", "pending", "requested"].contains(&&*text(&job["status"]));
    let (start, class) = (first(job, &["started_at", "startedAt"]), first(job, &["name"]));
    // A second attempt at a workflow run also lists the jobs that it did not re-run, under new ids.
    let end = first(job, &["completed_at", "completedAt"]);
    let shared =
        hash((first(job, &["run_id"]), first(job, &["runner_name"]), &start, &end, &class));
    let copied = (!never_ran).then(|| (shared, first(job, &["run_attempt"])));
    Ok(vec![Run {
        id: first(job, &["id", "databaseId"]),
        start: if never_ran { String::new() } else { start },
        end,
        class,
        labels: texts(&job["labels"]),
        copied,
        ..Run::default()
    }])
}
