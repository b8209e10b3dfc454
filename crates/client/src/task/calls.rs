//! Makes a call about tasks or game servers, and retries it for up to `Options::patience`.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;
use tonic::{Response, Status};

use crate::retry::Backoff;
use crate::shared::Shared;
use crate::{Api, Client, Error};

/// The time limit of one try. It can be long, because the connection's own pings notice a daemon that hangs.
const CALL_TIMEOUT: Duration = Duration::from_secs(24 * 3600);

/// Whether a call may be made again when it may have taken effect already.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Repeat {
    IsSafe,
    IsUnsafe,
}

impl Client {
    /// Makes the call on the client's own thread.
    pub(crate) async fn call_about_tasks<R, T, F>(
        &self,
        repeat: Repeat,
        request: R,
        call: impl Fn(Api, R) -> F + Send + Sync + 'static,
    ) -> Result<T, Error>
    where
        R: Clone + Send + Sync + 'static,
        T: Send + 'static,
        F: Future<Output = Result<Response<T>, Status>> + Send + 'static,
    {
        let tries = patiently(self.shared().clone(), repeat, request, call);
        self.run(tries).await?
    }
}

/// Makes the call, with its retries. The future holds no [`Client`], so it can be left to finish while the client is
/// being dropped.
pub(crate) async fn patiently<R: Clone, T, F: Future<Output = Result<Response<T>, Status>>>(
    shared: Arc<Shared>,
    repeat: Repeat,
    request: R,
    call: impl Fn(Api, R) -> F,
) -> Result<T, Error> {
    let (mut failing_since, mut backoff) = (None, Backoff::default());
    loop {
        let once = async |daemon: crate::Connection| {
            Ok(call(daemon.into(), request.clone()).await?.into_inner())
        };
        let miss = match shared.task_line.call(CALL_TIMEOUT, once).await {
            Ok(reply) => return Ok(reply),
            Err(miss) => miss,
        };
        let is_worthwhile =
            miss.is_worth_retrying() && (repeat == Repeat::IsSafe || !miss.may_have_acted);
        if !is_worthwhile
            || failing_since.get_or_insert_with(Instant::now).elapsed() >= shared.options.patience
        {
            return Err(miss.error);
        }
        backoff.pause().await;
    }
}
