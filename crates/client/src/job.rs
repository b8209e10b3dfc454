//! The handle of a running job.

use std::collections::BTreeMap;
use std::sync::Arc;

use fleetfit_core::limits;
use fleetfit_proto::{current, message, v1};

use crate::entry::{Entry, State};
use crate::record::{Record, ports_of};
use crate::release::{detach, release};
use crate::vm::Vm;
use crate::{Client, Drain, Error};

/// A job that this client holds: room on a VM. Dropping the handle releases the job.
pub struct Job {
    entry: Arc<Entry>,
    client: Client,
}

impl Job {
    pub(crate) fn new(client: Client, entry: Arc<Entry>) -> Self {
        Self { entry, client }
    }

    pub(crate) async fn running(self) -> Result<Self, Error> {
        let started = self.entry.until(|state| match &state.end {
            Some(end) => Some(Err(Error::clone(end))),
            None => state.place.as_ref().map(|_| Ok(())),
        });
        started.await.map(|()| self.handed_over())
    }

    /// Records that the caller has been given the handle.
    pub(crate) fn handed_over(self) -> Self {
        if self.entry.adopts {
            self.entry.update(|state| state.is_handed_over = true);
        }
        self
    }

    /// Waits until the job is known to be this client's, whether or not it runs.
    pub(crate) async fn placed(&self) -> Result<(), Error> {
        let placed = self.entry.until(|state| match &state.end {
            Some(end) => Some(Err(Error::clone(end))),
            None => state.job.as_ref().map(|_| Ok(())),
        });
        placed.await
    }

    pub fn id(&self) -> &str {
        &self.entry.job_id
    }

    /// The address of the job's VM. It changes only when you confirm a [`Move`](crate::Move).
    pub fn address(&self) -> String {
        self.record().vm_address
    }

    /// The daemon's record of the job from when it began to run on its present VM. A job that was adopted from a
    /// listing may not run yet, and this is then its newest record.
    pub fn record(&self) -> v1::Job {
        self.entry
            .read(|state| state.place.as_ref().or(state.job.as_ref()).map(Record::decode))
            .unwrap_or_default()
    }

    pub fn vm_id(&self) -> String {
        self.record().vm_id
    }

    /// The indices of the devices to use, as for `CUDA_VISIBLE_DEVICES`. Empty unless the VM's type
    /// declares the resource as separate devices.
    pub fn devices(&self, resource: &str) -> Vec<u32> {
        self.record().devices.remove(resource).unwrap_or_default().indices
    }

    /// The number of each port that the job asked for, by name. The numbers change only when you confirm a
    /// [`Move`](crate::Move).
    pub fn ports(&self) -> BTreeMap<String, u16> {
        let record = self.entry.read(|state| state.place.clone().or(state.job.clone()));
        ports_of(record.map(|it| it.decode_current().ports).unwrap_or_default())
    }

    /// Waits until the job ends without your having released it, and returns the cause. An outage of the daemon does
    /// not count as a loss, because the VM runs on.
    pub async fn lost(&self) -> Error {
        *self.entry.until(|state| state.end.clone()).await
    }

    /// Waits until the job's VM starts to drain, and returns the notice.
    pub async fn draining(&self) -> Drain {
        let mut vm = None;
        loop {
            let own = vm.as_ref().map(|vm: &Arc<Vm>| vm.id.clone());
            let other = |state: &State| {
                state.job.as_ref()?.vm.clone().filter(|vm| Some(&vm.id) != own.as_ref())
            };
            vm = tokio::select! {
                biased;
                other = self.entry.until(other) => Some(other),
                drain = async { vm.as_ref().expect("a VM").draining().await }, if vm.is_some() => return drain,
            };
        }
    }

    /// Lets go of the job without releasing it, so that another program can adopt it. This client stops renewing the
    /// job's lease. A job without a lease stays until someone releases it.
    pub fn detach(self) {
        if self.entry.abandon() {
            self.client.spawn(detach(self.client.shared().clone(), self.entry.clone()));
        }
    }

    /// Releases the job, as dropping it would, and waits for the daemon's answer. If no daemon answers in time, this
    /// fails, and the client goes on trying in the background.
    pub async fn release(self) -> Result<(), Error> {
        self.release_blaming_vm("").await
    }

    /// Releases the job, and reports that it failed because of its VM. `fault` says how. A VM drains after three of its
    /// jobs in a row report a fault.
    pub async fn release_blaming_vm(self, fault: &str) -> Result<(), Error> {
        self.release_with(fault, false).await
    }

    /// Releases the job, and reports a fault that every later job on its VM would meet, such as a full disk. The VM
    /// drains at once.
    pub async fn release_from_unfit_vm(self, fault: &str) -> Result<(), Error> {
        self.release_with(fault, true).await
    }

    async fn release_with(self, fault: &str, vm_unfit: bool) -> Result<(), Error> {
        let vm_fault = fault[..fault.floor_char_boundary(limits::FAULT_BYTES)].into();
        self.let_go(message!(current::ReleaseRequest { vm_fault, vm_unfit }));
        self.entry.until(|state| state.released.clone()).await.map_err(|cause| *cause)
    }

    /// Starts the job's release. Only the first call does anything.
    fn let_go(&self, request: current::ReleaseRequest) {
        if self.entry.abandon() {
            let shared = self.client.shared().clone();
            self.client.spawn(release(shared, self.entry.clone(), request));
        }
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        self.let_go(Default::default());
    }
}

impl std::fmt::Debug for Job {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.record().fmt(f)
    }
}
