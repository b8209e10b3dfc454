//! Tells the parts of the daemon that wait for particular events: calls that wait for a VM, and reconcilers.

use std::collections::BTreeMap;
use std::sync::Arc;

use fleetfit_core::{
    Change, Event, Fleet, Job, JobState, Name, PoolChange, Stray, StrayId, Vm, VmId, VmView,
};
use tokio::sync::oneshot;

use crate::latest::Latest;

pub(crate) type Mailbox = Latest<Changes>;

/// The newest record of each VM and stray that has changed in a pool.
#[derive(Default)]
pub(crate) struct Changes {
    pub(crate) vms: BTreeMap<VmId, Arc<Vm>>,
    /// The value is `None` for a stray that is gone.
    pub(crate) strays: BTreeMap<StrayId, Option<Arc<Stray>>>,
}

impl Changes {
    pub(crate) fn is_empty(&self) -> bool {
        self.vms.is_empty() && self.strays.is_empty()
    }
}

/// Receives the job once it has stopped waiting, with the revision of that event.
type Waiter = oneshot::Sender<(Arc<Job>, u64)>;

#[derive(Default)]
pub(super) struct Audience {
    /// The calls that wait for a job's VM, by the job's serial.
    waiters: BTreeMap<u64, Vec<Waiter>>,
    mailboxes: BTreeMap<Name, Arc<Mailbox>>,
}

impl Audience {
    pub(super) fn await_ready(&mut self, serial: u64) -> oneshot::Receiver<(Arc<Job>, u64)> {
        let (waiter, ready) = oneshot::channel();
        let waiters = self.waiters.entry(serial).or_default();
        // Drop the callers that have given up, so that retries do not pile up while a VM is slow to boot.
        waiters.retain(|waiter| !waiter.is_closed());
        waiters.push(waiter);
        ready
    }

    pub(super) fn follow(&mut self, fleet: &Fleet, pool: Name) -> Arc<Mailbox> {
        let strays = fleet.list_strays(&pool, 0, usize::MAX).unwrap_or_default();
        let mailbox = Arc::new(Mailbox::new(Changes {
            vms: fleet.vm_records(&pool).into_iter().map(|vm| (vm.id, vm)).collect(),
            strays: strays.into_iter().map(|stray| (stray.id.clone(), Some(stray))).collect(),
        }));
        self.mailboxes.insert(pool, mailbox.clone());
        mailbox
    }

    pub(super) fn tell(&mut self, committed: &[Event]) {
        for event in committed {
            let post = |change: &dyn Fn(&mut Changes)| {
                let mailbox = event.change.pool().and_then(|pool| self.mailboxes.get(pool));
                mailbox.inspect(|mailbox| mailbox.update(change));
            };
            match &event.change {
                Change::Job(_, job) if job.state != JobState::Waiting => {
                    for waiter in self.waiters.remove(&job.serial).unwrap_or_default() {
                        _ = waiter.send((job.clone(), event.revision));
                    }
                }
                Change::Vm(_, VmView { vm, .. }) | Change::Launch(vm) => {
                    post(&|changes| drop(changes.vms.insert(vm.id, vm.clone())));
                }
                Change::Pool(_, PoolChange::Stray(stray)) => {
                    post(&|changes| {
                        drop(changes.strays.insert(stray.id.clone(), Some(stray.clone())))
                    });
                }
                Change::Pool(_, PoolChange::StrayGone(id)) => {
                    post(&|changes| drop(changes.strays.insert(id.clone(), None)));
                }
                _ => {}
            }
        }
    }
}
