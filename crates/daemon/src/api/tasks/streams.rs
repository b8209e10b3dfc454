//! The calls about tasks that answer with a stream. Each message is made only when the reader is ready for it.

use std::time::Duration;

use fleetfit_proto::{current, message};
use fleetfit_tasks::{Error, LogCursor, Summary};
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use tonic::Status;

use crate::api::{Api, ApiError, wire};

/// How often `WaitTask` checks for progress. The end of the tasks is reported at once.
const PROGRESS_EVERY: Duration = Duration::from_millis(500);

pub(super) type Stream<T> = BoxStream<'static, Result<T, Status>>;

/// Ends the stream with an error when the daemon closes, so that its reader tries again elsewhere.
fn until_closing<T: Send + 'static>(
    api: &Api,
    messages: impl stream::Stream<Item = Result<T, Error>> + Send + 'static,
) -> Stream<T> {
    let state = Some((messages.map_err(ApiError::of_a_read).boxed(), api.closing.clone()));
    let next =
        async |state: Option<(BoxStream<'static, _>, tokio_util::sync::CancellationToken)>| {
            let (mut messages, closing) = state?;
            Some(match closing.run_until_cancelled(messages.next()).await {
                Some(message) => (message?, Some((messages, closing))),
                None => (Err(ApiError::closing("retry")), None),
            })
        };
    stream::unfold(state, next).map_err(Status::from).boxed()
}

pub(super) async fn wait(
    api: &Api,
    id: String,
) -> Result<Stream<current::WaitTaskResponse>, ApiError> {
    let first = progress(&api.tasks.summary(&id, Duration::ZERO).await?);
    let rest = stream::try_unfold((api.tasks.clone(), first.clone()), async |(tasks, last)| {
        if last.ended {
            return Ok(None);
        }
        loop {
            let next = progress(&tasks.summary(&last.exact_id, PROGRESS_EVERY).await?);
            if next != last {
                return Ok(Some((next.clone(), (tasks, next))));
            }
        }
    });
    Ok(until_closing(api, stream::iter([Ok(first)]).chain(rest)))
}

fn progress(summary: &Summary) -> current::WaitTaskResponse {
    message!(current::WaitTaskResponse {
        counts: Some(wire::task_counts(&summary.counts)),
        ended: summary.counts.have_all_ended(),
        task: summary.task.as_ref().map(|view| wire::task(view, false)),
        obstacle: summary.obstacle.clone().unwrap_or_default(),
        exact_id: summary.exact_id(),
    })
}

pub(super) async fn log(
    api: &Api,
    request: current::ReadLogRequest,
) -> Result<Stream<current::ReadLogResponse>, ApiError> {
    let exact_id = api.tasks.summary(&request.task_id, Duration::ZERO).await?.exact_id();
    let (attempt, offsets) =
        (request.attempt as usize, [request.stdout_offset, request.stderr_offset]);
    let cursor = message!(LogCursor { attempt, offsets, follows: request.follow });
    let messages = stream::try_unfold(
        (api.tasks.clone(), exact_id, cursor),
        async |(tasks, id, mut cursor)| {
            let Some([stdout, stderr]) = tasks.read_log(&id, &mut cursor).await? else {
                return Ok(None);
            };
            let (attempt, stdout, stderr) = (cursor.attempt as u32, stdout.into(), stderr.into());
            Ok(Some((
                message!(current::ReadLogResponse {
                    attempt,
                    stdout,
                    stderr,
                    exact_id: id.clone()
                }),
                (tasks, id, cursor),
            )))
        },
    );
    Ok(until_closing(api, messages))
}

pub(super) async fn outputs(
    api: &Api,
    request: current::FetchOutputsRequest,
) -> Result<Stream<current::FetchOutputsResponse>, ApiError> {
    let outputs = api.tasks.outputs(&request.task_id, request.attempt as usize).await?;
    let first = message!(current::FetchOutputsResponse {
        attempt: outputs.attempt as u32,
        exact_id: outputs.exact_id.clone(),
        size: outputs.size,
        paths: outputs.given.request.fetch.clone(),
        problems: outputs.problems.to_string(),
        inputs_time: (outputs.given.input_bytes() > 0).then(|| wire::time(outputs.given.created)),
    });
    let rest = stream::try_unfold(
        (api.tasks.clone(), outputs, request.offset),
        async |(tasks, outputs, offset)| {
            if offset >= outputs.size {
                return Ok(None);
            }
            let data = Vec::from(tasks.read_outputs(&outputs, offset).await?);
            let next = offset + data.len() as u64;
            Ok(Some((message!(current::FetchOutputsResponse { data }), (tasks, outputs, next))))
        },
    );
    Ok(until_closing(api, stream::iter([Ok(first)]).chain(rest)))
}
