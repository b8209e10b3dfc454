//! Converts requests from the wire format to the core's types.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use fleetfit_core::{Group, JobId, JobSpec, Labels, Name, Quoted, Resources, Rules, Terms, limits};
use fleetfit_proto::{MAX_BATCH, current};
use tokio::time::Instant;
use tonic::Code;
use tonic::metadata::MetadataMap;

use super::ApiError;

pub(super) fn job(
    request: current::PlaceRequest,
    team: &Name,
) -> Result<(JobSpec, Terms), ApiError> {
    // Keys that start with '#' are reserved: the core keeps a job's team and its ports in such labels.
    if let Some(key) = request.labels.keys().find(|key| key.starts_with('#')) {
        return Err(ApiError::invalid(format!(
            "labels has the key {}, which {}",
            Quoted(key),
            limits::NAME_RULE
        )));
    }
    let mut terms = Terms::default();
    (terms.queue, terms.priority) = (request.queue, request.priority);
    (terms.movable, terms.ready_only) = (request.movable, request.ready_only);
    let rules = Rules {
        selector: request.selector.into_iter().collect(),
        group: request
            .group
            .map(|group| Group { name: group.name.into(), max_per_vm: group.max_per_vm }),
        lease: duration("lease", request.lease)?,
    };
    let spec = JobSpec {
        id: JobId::new(&request.job_id)?,
        pool: request.pool.into(),
        resources: Resources::parse(&request.resources)?,
        request_id: request.request_id.into(),
        labels: request.labels.into_iter().collect(),
        expected_duration: duration("expected_duration", request.expected_duration)?,
        rules: (rules != Rules::default()).then(|| Arc::new(rules)),
    };
    Ok((spec.with_ports(&request.ports)?.with_team(team), terms))
}

/// Takes the list of pools out of a request. It is empty if the request names only one.
pub(super) fn pools(request: &mut current::PlaceRequest) -> Result<Vec<Name>, ApiError> {
    if !request.pool.is_empty() && !request.pools.is_empty() {
        return Err(ApiError::invalid("pool and pools are both set; give only one of them"));
    }
    Ok(std::mem::take(&mut request.pools).into_iter().map(Name::from).collect())
}

/// Checks the labels that a caller filters by. If `team` is not empty, the filter also matches only that team's jobs.
pub(super) fn label_filter(
    labels: BTreeMap<String, String>,
    team: &Name,
) -> Result<Labels, ApiError> {
    let fits = |(key, value): (&String, &String)| {
        limits::is_name(key) && value.len() <= limits::LABEL_VALUE_BYTES
    };
    if labels.len() > limits::LABELS || !labels.iter().all(fits) {
        return Err(ApiError::invalid(format!(
            "no job could have these labels: the limit is {}, with values of {} bytes, and a key {}",
            limits::LABELS,
            limits::LABEL_VALUE_BYTES,
            limits::NAME_RULE
        )));
    }
    Ok(Labels::from_iter(labels).of_team(team))
}

pub(super) fn duration(
    field: &str,
    span: Option<prost_types::Duration>,
) -> Result<Option<Duration>, ApiError> {
    let negative =
        |_| ApiError::invalid(format!("{field} is negative; it must be positive, or left out"));
    span.map(|span| span.try_into().map_err(negative)).transpose()
}

pub(super) fn check_batch(field: &str, len: usize) -> Result<(), ApiError> {
    if len <= MAX_BATCH {
        return Ok(());
    }
    let message =
        format!("{field} has {len} entries; the limit is {MAX_BATCH}, so split the batch");
    Err(ApiError::new(Code::InvalidArgument, "BATCH_TOO_LARGE", message))
}

/// When to stop waiting: a little before the caller's deadline, which leaves time to reply with the reason for the
/// wait. `None` if the call has no deadline.
pub(super) fn last_moment(metadata: &MetadataMap) -> Option<Instant> {
    let text = metadata.get("grpc-timeout")?.to_str().ok()?;
    let (count, unit) = text.split_at_checked(text.len().checked_sub(1)?)?;
    let unit = match unit {
        "H" => Duration::from_secs(3600),
        "M" => Duration::from_secs(60),
        "S" => Duration::from_secs(1),
        "m" => Duration::from_millis(1),
        "u" => Duration::from_micros(1),
        "n" => Duration::from_nanos(1),
        _ => return None,
    };
    let timeout = unit.checked_mul(count.parse().ok()?)?;
    Instant::now().checked_add(timeout - (timeout / 10).min(Duration::from_millis(100)))
}
