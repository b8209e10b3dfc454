//! The gRPC services. Only this module knows the wire format.

mod errors;
mod fleet;
mod page;
mod placement;
mod request;
mod watch;
mod wire;

use std::sync::Arc;

use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use crate::reconciler::Reports;
use crate::{Engine, Node, Turn};
use errors::ApiError;

/// Implements both services.
#[derive(Clone)]
pub(crate) struct Api {
    engine: Engine,
    reports: Reports,
    /// Ends watches and waits, so that a shutdown need not wait for them.
    closing: CancellationToken,
    watchers: Arc<Semaphore>,
}

type Reply<T> = Result<tonic::Response<T>, tonic::Status>;

impl Api {
    pub(crate) fn new(node: &Node, closing: CancellationToken, max_watchers: u32) -> Self {
        let watchers = Arc::new(Semaphore::new(max_watchers as usize));
        Self { engine: node.engine().clone(), reports: node.reports.clone(), closing, watchers }
    }

    /// Runs one command that may be refused, and returns the revision that it left too.
    async fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Turn<'_>) -> Result<T, fleetfit_core::Refusal> + Send + 'static,
    ) -> Result<(T, i64), ApiError> {
        let work =
            |turn: &mut Turn<'_>| work(turn).map(|done| (done, turn.fleet.revision() as i64));
        Ok(self.engine.call(1, work).await??)
    }
}
