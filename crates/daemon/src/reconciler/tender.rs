//! The task that takes one VM from starting to ready, or from stopping to stopped.

use std::sync::Arc;

use fleetfit_core::{Fleet, Launch, Ownership, Timestamp, Vm, VmId, VmState};
use fleetfit_provider::Instance;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::Shared;
use crate::Unavailable;

pub(super) struct Tender {
    pub(super) shared: Arc<Shared>,
    pub(super) id: VmId,
    closed: CancellationToken,
    /// When this task last called `launch`, or else when it began.
    pub(super) launched: Instant,
    /// What the provider last said of the VM, if that has not been acted on.
    pub(super) sighting: Option<Instance>,
    /// Whether a listing has shown it, so that its absence from a later one means something.
    pub(super) listed: bool,
}

/// The VM's committed record after a step. `None` once it has ended.
pub(super) type Step = Result<Option<Arc<Vm>>, Unavailable>;

impl Tender {
    pub(super) fn new(shared: Arc<Shared>, id: VmId, closed: CancellationToken) -> Self {
        Self { shared, id, closed, launched: Instant::now(), sighting: None, listed: false }
    }

    pub(super) async fn run(mut self) -> VmId {
        let mut step = self.refresh().await;
        while let Ok(Some(vm)) = step {
            // Boxed, so that a task is only as large as the step that it is in.
            step = match (vm.state, &vm.launch) {
                (VmState::Starting, Launch::Pending) => Box::pin(self.launch(&vm)).await,
                (_, Launch::Unknown) => Box::pin(self.settle(&vm)).await,
                (VmState::Starting, Launch::Accepted(id)) => {
                    Box::pin(self.await_ready(&vm, id)).await
                }
                (VmState::Stopping, Launch::Accepted(id)) => Box::pin(self.stop(&vm, id)).await,
                _ => return self.id,
            };
        }
        if step.is_err() {
            // The engine is gone. Returning would only have the supervisor start this task again.
            std::future::pending::<()>().await;
        }
        self.id
    }

    /// Tells the fleet something about the VM, and waits until that is on disk.
    pub(super) async fn report(
        &self,
        command: impl FnOnce(&mut Fleet, VmId, Timestamp) + Send + 'static,
    ) -> Step {
        let id = self.id;
        let ownership = self.shared.engine.run(move |turn| {
            command(turn.fleet, id, turn.now);
            turn.fleet.ownership(id)
        });
        Ok(match ownership.await? {
            Ownership::Live(vm) => Some(vm),
            Ownership::Ended | Ownership::Stranger => None,
        })
    }

    pub(super) async fn refresh(&self) -> Step {
        self.report(|_, _, _| ()).await
    }

    /// `None` if the VM closes first. Only waiting is cut short so, never a call to the provider.
    pub(super) async fn while_open<T>(&self, wait: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            () = self.closed.cancelled() => None,
            done = wait => Some(done),
        }
    }

    /// A time of the fleet's on tokio's clock. One that has passed is now.
    pub(super) fn instant(&self, time: Timestamp) -> Instant {
        Instant::now() + (time - self.shared.engine.clock.now())
    }
}
