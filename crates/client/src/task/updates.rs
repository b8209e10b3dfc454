//! A stream from the daemon that resumes after a lost connection, a restart or a failover.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::Instant;
use tonic::{Response, Status, Streaming};

use crate::retry::Backoff;
use crate::{Api, Client, Error};

/// The messages of a call about a task, each exactly once. Dropping it ends the call.
pub struct Updates<T> {
    messages: mpsc::Receiver<Result<Option<T>, Error>>,
    /// Keeps the client's thread alive. This field is dropped last, after dropping `messages` has told the call to end.
    _client: Client,
}

impl<T: Send + 'static> Updates<T> {
    /// Starts the call that `open` makes. After each message, `advance` updates the request so that a new try would
    /// resume after that message. With `outlasts`, once the daemon has been reached, an outage of any length is waited
    /// out.
    pub(super) fn start<R, F>(
        client: &Client,
        request: R,
        outlasts: bool,
        open: impl Fn(Api, R) -> F + Send + Sync + 'static,
        advance: fn(&mut R, &T),
    ) -> Self
    where
        R: Clone + Send + 'static,
        F: Future<Output = Result<Response<Streaming<T>>, Status>> + Send,
    {
        let (shared, (sender, messages)) = (client.shared().clone(), mpsc::channel(1));
        client.spawn(async move {
            // The request with which to resume, and when the daemon was last heard from.
            let state = Mutex::new((request, None));
            let once = async |daemon: crate::Connection| {
                let request = state.lock().0.clone();
                // The connection sends its pings only while it is kept.
                let mut stream = open(daemon.clone().into(), request).await?.into_inner();
                state.lock().1.get_or_insert_with(Instant::now);
                while let Some(message) = stream.message().await? {
                    advance(&mut state.lock().0, &message);
                    _ = sender.send(Ok(Some(message))).await;
                    state.lock().1 = Some(Instant::now());
                }
                Ok(None)
            };
            let tries = async {
                let (began, mut backoff) = (Instant::now(), Backoff::default());
                loop {
                    let outcome = shared.task_line.call(Duration::MAX, &once).await;
                    let heard = state.lock().1;
                    let is_patient = outlasts && heard.is_some()
                        || heard.unwrap_or(began).elapsed() < shared.options.patience;
                    match outcome {
                        Err(miss) if miss.is_worth_retrying() && is_patient => {
                            backoff.pause().await
                        }
                        outcome => {
                            return drop(sender.send(outcome.map_err(|miss| miss.error)).await);
                        }
                    }
                }
            };
            tokio::select! {
                () = tries => {}
                () = sender.closed() => {}
            }
        });
        Self { messages, _client: client.clone() }
    }

    /// Waits for the next message. Returns `None` after the last one.
    pub async fn next(&mut self) -> Result<Option<T>, Error> {
        self.messages.recv().await.unwrap_or(Ok(None))
    }
}
