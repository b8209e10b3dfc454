//! The task that takes one VM to its next steady state: ready, or ended.

mod boot;
mod launch;
mod settle;

use std::sync::Arc;

use fleetfit_core::{Fleet, Launch, Ownership, Timestamp, Vm, VmId, VmState};
use fleetfit_provider::Instance;
use tokio::time::Instant;

use super::Shared;
use super::instance::stop::terminate;
use super::instance::watch::{Watch, instance_of};
use crate::Unavailable;
use crate::latest::Latest;

pub(super) struct VmTask {
    shared: Arc<Shared>,
    id: VmId,
    /// The VM's record. It comes from the supervisor, and so is at times a step behind the fleet.
    record: Arc<Latest<Arc<Vm>>>,
    /// Whether the VM is ready, but a listing did not show it running.
    missed: bool,
    /// When this task last called `launch`. `None` if it never has.
    launched: Option<Instant>,
    /// What the provider last said of the VM, if that has not been acted on.
    sighting: Option<Instance>,
    /// Follows the VM's instance. `None` until the instance is known to exist.
    watch: Option<Watch>,
}

/// The VM's committed record after a step. `None` once it has ended.
type Step = Result<Option<Arc<Vm>>, Unavailable>;

impl VmTask {
    pub(super) fn new(
        shared: Arc<Shared>,
        id: VmId,
        record: Arc<Latest<Arc<Vm>>>,
        missed: bool,
    ) -> Self {
        Self { shared, id, record, missed, launched: None, sighting: None, watch: None }
    }

    pub(super) async fn run(mut self) -> VmId {
        let mut step = self.refresh().await;
        while let Ok(Some(vm)) = step {
            // Boxed, so that a task is only as large as the step that it is in.
            step = match (vm.state, &vm.launch) {
                (VmState::Starting, Launch::Pending) => Box::pin(self.launch(&vm)).await,
                (_, Launch::Unknown) => Box::pin(self.settle(&vm, None)).await,
                (_, Launch::Accepted(_)) if vm.state != VmState::Ready || self.missed => {
                    self.missed = false;
                    Box::pin(self.follow(&vm)).await
                }
                _ => return self.id,
            };
        }
        if step.is_err() {
            // The engine has stopped. Returning would only make the supervisor start this task again.
            std::future::pending::<()>().await;
        }
        self.id
    }

    /// Takes the next step for a VM whose instance is known to exist. Its `Watch` is kept for the following step.
    async fn follow(&mut self, vm: &Vm) -> Step {
        let id = instance_of(vm).expect("its launch was accepted");
        let new = || Watch::new(&self.shared, id, vm.billed_from(), self.launched);
        let mut watch = self.watch.take().unwrap_or_else(new);
        let step = match vm.state {
            VmState::Starting => self.await_ready(vm, &mut watch).await,
            VmState::Ready => self.search(&mut watch).await,
            _ => {
                terminate(&self.shared, &mut watch).await;
                self.report(|fleet, id, now| fleet.vm_gone(id, "", now)).await
            }
        };
        self.watch = Some(watch);
        step
    }

    /// Tells the fleet something about the VM, and waits until that is on disk.
    async fn report(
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

    async fn refresh(&self) -> Step {
        self.report(|_, _, _| ()).await
    }

    fn is_open(&self) -> bool {
        self.record.with(|vm| vm.state.is_open())
    }

    fn is_held(&self) -> bool {
        self.record.with(|vm| vm.held)
    }

    /// Awaits `wait`, or returns `None` if the VM closes first. Launches and terminations never go through this, so
    /// they are never cut short.
    async fn while_open<T>(&self, wait: impl Future<Output = T>) -> Option<T> {
        self.while_so(|_| true, wait).await
    }

    /// Awaits `wait`, or returns `None` if the VM closes or `holds` becomes false first.
    async fn while_so<T>(
        &self,
        holds: impl Fn(&Vm) -> bool,
        wait: impl Future<Output = T>,
    ) -> Option<T> {
        tokio::select! {
            biased;
            () = self.record.wait_for(|vm| (!vm.state.is_open() || !holds(vm)).then_some(())) => None,
            done = wait => Some(done),
        }
    }
}
