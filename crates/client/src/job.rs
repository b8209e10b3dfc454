//! The handle of a running job.

use std::sync::Arc;
use std::time::SystemTime;

use fleetfit_core::limits;
use fleetfit_proto::v1;
use tokio::sync::oneshot;

use crate::tracker::Entry;
use crate::{Client, Error};

/// Room on a VM, for as long as this is held. Dropping it releases the job.
pub struct Job {
    id: String,
    entry: Arc<Entry>,
    /// Tells the job's task to release it. Taken to send that with a fault.
    let_go: Option<oneshot::Sender<String>>,
    /// Last, since dropping it may wait for that release.
    _client: Client,
}

/// The job's VM takes no more jobs. Those on it run on, until the deadline if there is one.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Drain {
    pub reason: String,
    /// When the provider will take the VM away.
    pub deadline: Option<SystemTime>,
}

impl Job {
    pub(crate) async fn running(
        client: Client,
        entry: Arc<Entry>,
        let_go: oneshot::Sender<String>,
    ) -> Result<Self, Error> {
        let mut job = Self { id: String::new(), entry, let_go: Some(let_go), _client: client };
        let started = job.entry.until(|state| match (&state.end, &state.place) {
            (Some(end), _) => Some(Err(end.clone())),
            (None, place) => place.as_ref().map(|place| Ok(place.job_id.clone())),
        });
        job.id = started.await?;
        Ok(job)
    }

    pub fn id(&self) -> &str {
        &self.id
    }

    /// Its VM's. It changes only when you confirm a [`Move`](crate::Move).
    pub fn address(&self) -> String {
        self.record().vm_address
    }

    /// All that the daemon said of it as it began to run there.
    pub fn record(&self) -> v1::Job {
        self.entry.state.borrow().place.clone().unwrap_or_default()
    }

    pub fn vm_id(&self) -> String {
        self.record().vm_id
    }

    /// The indices of the devices to use, as for `CUDA_VISIBLE_DEVICES`. Empty unless the VM's type
    /// declares the resource as separate devices.
    pub fn devices(&self, resource: &str) -> Vec<u32> {
        self.record().devices.remove(resource).unwrap_or_default().indices
    }

    /// Waits until the job is known to have ended unasked, and says why. An outage of the daemon is
    /// not that: the VM runs on.
    pub async fn lost(&self) -> Error {
        self.entry.until(|state| state.end.clone()).await
    }

    /// Waits until its VM drains.
    pub async fn draining(&self) -> Drain {
        self.entry.until(|state| state.drain.clone()).await
    }

    /// As dropping it, but waits for the daemon's answer. If no daemon answers in time, this fails,
    /// and the client goes on trying.
    pub async fn release(self) -> Result<(), Error> {
        self.release_blaming_vm("").await
    }

    /// Says that the job failed through its VM, and how. A VM drains after three such jobs in a row.
    pub async fn release_blaming_vm(mut self, fault: &str) -> Result<(), Error> {
        let fault = &fault[..fault.floor_char_boundary(limits::FAULT_BYTES)];
        self.let_go.take().map(|let_go| let_go.send(fault.into()));
        self.abandon();
        self.entry.until(|state| state.released.clone()).await
    }

    fn abandon(&self) {
        self.entry.state.send_if_modified(|state| !std::mem::replace(&mut state.abandoned, true));
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        self.abandon();
    }
}

impl std::fmt::Debug for Job {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.record().fmt(f)
    }
}

impl Drain {
    /// `None` unless the VM is draining.
    pub(crate) fn of(vm: &v1::Vm) -> Option<Self> {
        let deadline = vm.deadline.and_then(|deadline| deadline.try_into().ok());
        (vm.state() == v1::VmState::Draining).then(|| Self { reason: vm.reason.clone(), deadline })
    }
}
