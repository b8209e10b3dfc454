//! Batches the requests that are made at the same time into one call. A lone request is sent at once. Requests that
//! come while calls are in flight go together in the next call.

use std::sync::Arc;

use fleetfit_proto::{MAX_BATCH, MAX_REQUEST_BYTES};
use tokio::sync::{Semaphore, mpsc, oneshot};

use crate::Error;
use crate::retry::Miss;

/// The most calls in flight at once. With several, the daemon can decide one batch while it syncs another to disk.
const IN_FLIGHT: usize = 3;

type Waiting<Q, R> = (Q, oneshot::Sender<Result<R, Miss>>);

pub(crate) struct Gather<Q, R>(mpsc::UnboundedSender<Waiting<Q, R>>);

impl<Q: prost::Message + 'static, R: Send + 'static> Gather<Q, R> {
    /// `send` makes one call for a list of requests, and returns their results in order. The returned future does the
    /// batching, and must be polled.
    pub(crate) fn new<F>(send: impl Fn(Vec<Q>) -> F) -> (Self, impl Future<Output = ()>)
    where
        F: Future<Output = Result<Vec<R>, Miss>> + Send + 'static,
    {
        let (requests, mut queue) = mpsc::unbounded_channel();
        let run = async move {
            let slots = Arc::new(Semaphore::new(IN_FLIGHT));
            while let Ok(slot) = slots.clone().acquire_owned().await
                && let Some(first) = queue.recv().await
            {
                let (requests, callers): (Vec<_>, Vec<_>) =
                    fill(first, &mut queue).into_iter().unzip();
                let call = send(requests);
                tokio::spawn(async move {
                    match call.await {
                        Ok(results) => callers
                            .into_iter()
                            .zip(results)
                            .for_each(|(caller, result)| _ = caller.send(Ok(result))),
                        Err(miss) => callers
                            .into_iter()
                            .for_each(|caller| _ = caller.send(Err(miss.clone()))),
                    }
                    drop(slot);
                });
            }
        };
        (Self(requests), run)
    }

    pub(crate) async fn send(&self, request: Q) -> Result<R, Miss> {
        let (caller, reply) = oneshot::channel();
        _ = self.0.send((request, caller));
        reply.await.unwrap_or_else(|_| {
            Err(Miss {
                error: Error::unavailable("the daemon's reply was incomplete"),
                may_have_acted: true,
            })
        })
    }
}

/// The largest single request, chosen so that a batch stays within the daemon's size limit.
pub(crate) const MAX_ITEM_BYTES: usize = MAX_REQUEST_BYTES / 4;

fn fill<Q: prost::Message, R>(
    first: Waiting<Q, R>,
    queue: &mut mpsc::UnboundedReceiver<Waiting<Q, R>>,
) -> Vec<Waiting<Q, R>> {
    let (mut bytes, mut batch) = (first.0.encoded_len(), vec![first]);
    while batch.len() < MAX_BATCH
        && bytes < 2 * MAX_ITEM_BYTES
        && let Ok(next) = queue.try_recv()
    {
        bytes += next.0.encoded_len();
        batch.push(next);
    }
    batch
}
