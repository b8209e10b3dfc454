//! Pods, from `kubectl get pods -o json`.

use serde_json::Value;

use super::export::{Amounts, JsonTool, Run, first, items, text};
use crate::Format;
use crate::jobs::repeats::Identity;

pub(super) const TOOL: JsonTool = JsonTool {
    format: Format::Kubernetes,
    name: "Kubernetes' list of pods",
    sources: [
        "metadata.name",
        "status.startTime",
        "the last container's finishedAt",
        "the owner's name",
        "metadata.labels",
    ],
    sizes: Some("the containers' requests, summed"),
    measures: None,
    time_unit: "",
    recognises: |pod| pod.has("status") && pod.has_within("spec", "containers"),
    runs,
};

fn runs(pod: &Value) -> Result<Vec<Run>, String> {
    let (metadata, status) = (&pod["metadata"], &pod["status"]);
    let start = first(status, &["startTime"]);
    let containers = ["containerStatuses", "initContainerStatuses"]
        .into_iter()
        .flat_map(|key| items(&status[key]));
    // Kubernetes writes every time in the same format, so times sort correctly as text.
    let finished = containers.map(|it| first(&it["state"]["terminated"], &["finishedAt"])).max();
    // An evicted pod may have no container with an end time, so fall back on its last change of condition.
    let changed = items(&status["conditions"]).map(|it| first(it, &["lastTransitionTime"])).max();
    let end = match &*text(&status["phase"]) {
        "Succeeded" | "Failed" => {
            finished.filter(|end| *end >= start).or(changed).unwrap_or(start.clone())
        }
        _ => String::new(),
    };
    let (name, namespace) = (first(metadata, &["name"]), first(metadata, &["namespace"]));
    let labels = metadata["labels"].as_object().into_iter().flatten();
    let labels = labels.map(|(key, value)| format!("{key}={}", text(value)));
    Ok(vec![Run {
        identity: Some(Identity::likely((&namespace, &name, first(metadata, &["uid"]), &start))),
        id: name,
        start,
        end,
        class: first(&metadata["ownerReferences"][0], &["name"]),
        labels: labels.chain([namespace]).collect(),
        amounts: demand(&pod["spec"])?,
        ..Run::default()
    }])
}

/// A pod's demand, as the Kubernetes scheduler counts it. Init containers run one at a time, each alongside the
/// sidecars that started before it.
pub(super) fn demand(spec: &Value) -> Result<Amounts, String> {
    let (mut total, mut at_start) = (Amounts::default(), Amounts::default());
    for container in items(&spec["initContainers"]) {
        let mut beside = total.clone();
        beside.merge(requests(container)?, u64::saturating_add);
        match container["restartPolicy"] == "Always" {
            true => total = beside,
            false => at_start.merge(beside, u64::max),
        }
    }
    for container in items(&spec["containers"]) {
        total.merge(requests(container)?, u64::saturating_add);
    }
    total.merge(at_start, u64::max);
    total.merge(amounts(&spec["resources"]["requests"])?, |_, whole_pod| whole_pod);
    total.merge(amounts(&spec["overhead"])?, u64::saturating_add);
    Ok(total)
}

/// A container's requests. A resource that has a limit but no request is requested at its limit.
fn requests(container: &Value) -> Result<Amounts, String> {
    let mut all = amounts(&container["resources"]["limits"])?;
    all.merge(amounts(&container["resources"]["requests"])?, |_, request| request);
    Ok(all)
}

fn amounts(list: &Value) -> Result<Amounts, String> {
    let mut amounts = Amounts::default();
    // No node has as many as 32 resources, and the limit bounds the work for one pod.
    for (name, amount) in list.as_object().into_iter().flatten().take(32) {
        amounts.add(name, amount, "")?;
        if name.ends_with("/gpu") {
            amounts.add("gpu", amount, "")?;
        }
    }
    Ok(amounts)
}
