//! Streams committed events to one watcher, from any retained revision.

mod watcher;
mod watchers;

use fleetfit_core::Name;
use fleetfit_proto::current;
use fleetfit_proto::server::EncodedWatchResponse;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Code, Status};

use super::{Api, ApiError, request, teams};
use crate::access::Caller;
use crate::engine::Drains;
use watcher::{Filter, Watcher};
pub(super) use watchers::Watchers;

pub(super) type Stream = ReceiverStream<Result<EncodedWatchResponse, Status>>;

pub(super) async fn start(
    api: &Api,
    (caller, request): (Caller, current::WatchRequest),
) -> Result<Stream, ApiError> {
    let (pool, feed) = (Name::from(request.pool), api.engine.feed.clone());
    let labels = request::label_filter(request.labels, caller.team())?;
    let (named, has_team) = (pool.clone(), caller.has_team());
    let ((), now) = api.call(move |turn| teams::check_pool(&caller, turn.fleet, &named)).await?;
    let after = match request.after_revision.unwrap_or(now) {
        after @ ..0 => {
            return Err(ApiError::invalid(format!(
                "after_revision is {after}; it must not be negative"
            )));
        }
        after if after > now => {
            let message = format!(
                "after_revision is {after}, but the fleet is only at {now}; it may be another fleet \
                 or a restored backup, so list the jobs again and watch from that revision"
            );
            return Err(ApiError::new(Code::OutOfRange, "REVISION_IN_FUTURE", message));
        }
        after if (after as u64) < feed.journal.floor() => {
            return Err(trimmed(after as u64, feed.journal.floor()));
        }
        after => after as u64,
    };

    // The channel holds one message. HTTP/2 flow control then keeps a slow watcher's other events in the feed.
    let ((out, stream), progress) = (mpsc::channel(1), api.watchers.join(after)?);
    let drains = if request.own_drains_only || has_team { Drains::Own } else { Drains::All };
    // Index the watcher under one label. The team's label comes first, so prefer the next, which is likely to match
    // fewer jobs.
    let rarest = labels.iter().take(1 + usize::from(has_team)).next_back();
    let interest = rarest.map(|label| feed.interest_in(label.clone(), drains));
    let (engine, all, closing) = (api.engine.clone(), api.watchers.clone(), api.closing.clone());
    let filter = Filter { pool, labels, drains, has_team };
    let watcher = Watcher { engine, all, filter, interest, sent: after, progress };
    tokio::spawn(async move {
        let error = tokio::select! {
            biased;
            () = out.closed() => return,
            () = closing.cancelled() => ApiError::closing("watch again from the last revision received"),
            error = watcher.run(&out) => error,
        };
        _ = out.send(Err(error.into())).await;
    });
    Ok(ReceiverStream::new(stream))
}

fn trimmed(after: u64, floor: u64) -> ApiError {
    let message = format!(
        "the events after revision {after} are no longer kept, only those after {floor}; \
         list the jobs again and watch from that revision"
    );
    ApiError::new(Code::OutOfRange, "REVISION_TRIMMED", message)
}
