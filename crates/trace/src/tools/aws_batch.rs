//! AWS Batch's jobs, from `aws batch describe-jobs`.

use serde_json::Value;

use super::export::{Amounts, JsonTool, Run, first, items, text};
use super::kubernetes;
use crate::Format;
use crate::jobs::repeats::Identity;

pub(super) const TOOL: JsonTool = JsonTool {
    format: Format::AwsBatch,
    name: "AWS Batch's list of jobs",
    sources: ["jobId", "startedAt", "stoppedAt", "jobDefinition", "jobQueue"],
    sizes: Some("resourceRequirements, with memory in MiB"),
    measures: None,
    time_unit: "ms",
    recognises: |job| {
        job.has("jobId")
            && job.has_any(&["jobArn", "jobQueue", "jobDefinition", "container", "nodeProperties"])
    },
    runs,
};

/// AWS allows a job 10 attempts. It also allows 1,000 nodes, which is `MAX_NODES`.
const MAX_ATTEMPTS: usize = 10;
const MAX_NODES: u64 = 1000;

fn runs(job: &Value) -> Result<Vec<Run>, String> {
    // The parent of an array only stands for its children, which are jobs of their own.
    if job["arrayProperties"]["size"].is_number() && job["arrayProperties"]["index"].is_null() {
        return Ok(Vec::new());
    }
    let name_in = |key| {
        first(job, &[key])
            .rsplit('/')
            .next()
            .and_then(|name| name.split(':').next())
            .map(String::from)
    };
    let mut attempts: Vec<_> =
        items(&job["attempts"]).chain(items(&job["eksAttempts"])).take(MAX_ATTEMPTS).collect();
    attempts.retain(|attempt| attempt["startedAt"].is_number() && attempt["stoppedAt"].is_number());
    // `attempts` lists only those that have ended, so the job's own times stand for one that is still running.
    if attempts.last().is_none_or(|last| {
        job["stoppedAt"].is_null() && job["startedAt"].as_f64() > last["startedAt"].as_f64()
    }) {
        attempts.push(job);
    }
    let mut runs = Vec::new();
    for (id, amounts) in nodes(job)? {
        runs.extend(attempts.iter().enumerate().map(|(number, attempt)| Run {
            id: id.clone(),
            start: first(attempt, &["startedAt"]),
            end: first(attempt, &["stoppedAt"]),
            class: name_in("jobDefinition").unwrap_or_default(),
            labels: Vec::from_iter(name_in("jobQueue")),
            amounts: amounts.clone(),
            // A node and its parent each list the node, with slightly different times.
            identity: id.contains('#').then(|| Identity::certain((&id, number))),
            ..Run::default()
        }));
    }
    Ok(runs)
}

/// The id and demand of each of a job's nodes. Each gets the id that Batch gives it, so that a node counts only once if
/// the file also lists it as a job.
fn nodes(job: &Value) -> Result<Vec<(String, Amounts)>, String> {
    let (id, properties) = (first(job, &["jobId"]), &job["nodeProperties"]);
    let Some(count) = properties["numNodes"].as_u64().filter(|_| !id.contains('#')) else {
        return Ok(vec![(id, demand(job)?)]);
    };
    let mut nodes = vec![Amounts::default(); count.min(MAX_NODES) as usize];
    for range in items(&properties["nodeRangeProperties"]).take(5) {
        let (targets, amounts) = (text(&range["targetNodes"]), demand(range)?);
        let (from, to) = targets.split_once(':').unwrap_or((&targets, &targets));
        let (from, to) = (from.parse().unwrap_or(0), to.parse().unwrap_or(usize::MAX));
        let range = nodes.iter_mut().take(to.saturating_add(1)).skip(from);
        range.for_each(|node| node.clone_from(&amounts));
    }
    let id = super::export::short(&id);
    Ok(nodes.into_iter().enumerate().map(|(at, it)| (format!("{id}#{at}"), it)).collect())
}

fn demand(job: &Value) -> Result<Amounts, String> {
    let mut total = kubernetes::demand(&job["eksProperties"]["podProperties"])?;
    total.0.retain(|name, _| ["cpu", "memory", "gpu"].contains(&name.as_str()));
    let tasks =
        items(&job["ecsProperties"]["taskProperties"]).flat_map(|task| items(&task["containers"]));
    for container in tasks.chain([&job["container"]]) {
        for (name, kind, old_key, unit) in [
            ("cpu", "VCPU", "vcpus", ""),
            ("memory", "MEMORY", "memory", "Mi"),
            ("gpu", "GPU", "", ""),
        ] {
            let required = items(&container["resourceRequirements"]).find(|it| it["type"] == kind);
            total.add(name, required.map_or(&container[old_key], |it| &it["value"]), unit)?;
        }
    }
    Ok(total)
}
