//! Reads a submission from the wire, and its inputs as they arrive.

use fleetfit_proto::{current, message};
use fleetfit_tasks::{Error, ErrorKind, Request, Step};
use futures_util::{StreamExt, stream};
use prost::bytes::Bytes;
use tonic::{Status, Streaming};

use crate::access::Caller;
use crate::api::{Api, ApiError, request};

pub(super) async fn take(
    api: &Api,
    (caller, mut messages): (Caller, Streaming<current::SubmitTaskRequest>),
) -> Result<current::SubmitTaskResponse, Status> {
    let first = messages.message().await?.unwrap_or_default();
    let mut spec =
        first.spec.ok_or_else(|| ApiError::invalid("spec is missing from the first message"))?;
    let secrets = Vec::from_iter(std::mem::take(&mut spec.secrets));
    let mut request = parse(spec, &caller)?;
    request.inputs_fingerprint = first.inputs_fingerprint;
    if first.validate_only {
        api.tasks.validate(request).await.map_err(ApiError::from)?;
        return Ok(current::SubmitTaskResponse::default());
    }

    let size = if first.inputs_size == 0 { first.inputs.len() as u64 } else { first.inputs_size };
    api.tasks.check_input_size(size).map_err(ApiError::from)?;
    let left =
        size.checked_sub(first.inputs.len() as u64).ok_or_else(|| ApiError::from(wrong_size()))?;
    // A caller that is cut off can look as if it had closed its stream, so only the size shows that all the inputs have
    // arrived.
    let rest = stream::try_unfold((messages, left), async |(mut messages, left)| {
        if left == 0 {
            return Ok(None);
        }
        let piece = messages.message().await.ok().flatten().ok_or_else(wrong_size)?.inputs;
        let left = left.checked_sub(piece.len() as u64).ok_or_else(wrong_size)?;
        Ok(Some((Bytes::from(piece), (messages, left))))
    });
    let inputs = std::pin::pin!(stream::iter([Ok(first.inputs.into())]).chain(rest));
    let submitted =
        api.closing.run_until_cancelled(api.tasks.submit(request, secrets, inputs)).await;
    let summary = submitted.ok_or_else(|| ApiError::closing("retry"))?.map_err(ApiError::from)?;
    let task_count = summary.counts.total() as i64;
    Ok(message!(current::SubmitTaskResponse {
        task_id: summary.id,
        task_count,
        repeat: !summary.is_new
    }))
}

fn wrong_size() -> Error {
    ErrorKind::Invalid.error("the inputs that came do not add up to inputs_size")
}

fn parse(spec: current::TaskSpec, caller: &Caller) -> Result<Request, ApiError> {
    let (job, _) = request::job(
        message!(current::PlaceRequest {
            job_id: "task".into(),
            resources: spec.resources,
            pool: spec.pool,
            labels: spec.labels,
            selector: spec.selector,
            group: spec.group,
            ports: spec.ports,
            expected_duration: spec.expected_duration,
        }),
        caller.team(),
    )?;
    let steps = spec.steps.into_iter().map(|step| {
        let image = Some(step.image).filter(|image| !image.is_empty());
        message!(Step { command: step.command, variables: Vec::from_iter(step.env), image })
    });
    let usual = Request::new(job, steps.collect());
    let retries = spec.retries.unwrap_or(usual.retries);
    Ok(message!(Request {
        name: spec.name.into(),
        request_id: spec.request_id.into(),
        priority: spec.priority,
        no_queue: spec.no_queue,
        exact_size: spec.exact_size,
        array: (!spec.array.is_empty()).then(|| spec.array.parse()).transpose()?,
        max_parallel: spec.max_parallel,
        retries,
        retry_failed: spec.retry_failed,
        fetch: spec.fetch,
        timeout: request::duration("timeout", spec.timeout)?,
        on_drain: (spec.on_drain_signal > 0)
            .then(|| spec.on_drain_signal.try_into().unwrap_or(u8::MAX)),
        ..usual
    }))
}
