//! Those inside the daemon who wait for particular events.

use std::collections::BTreeMap;
use std::sync::Arc;

use fleetfit_core::{Change, Event, Job, JobState, Name, Vm, VmId};
use tokio::sync::oneshot;

use crate::latest::Latest;

/// The newest record of each VM that has changed. It cannot outgrow the pool, however slow its reader.
pub(crate) type Mailbox = Latest<BTreeMap<VmId, Arc<Vm>>>;

/// Gets the job, and the revision of the event that left it so.
type Waiter = oneshot::Sender<(Arc<Job>, u64)>;

#[derive(Default)]
pub(super) struct Audience {
    /// By job serial.
    waiters: BTreeMap<u64, Vec<Waiter>>,
    mailboxes: BTreeMap<Name, Arc<Mailbox>>,
}

impl Audience {
    pub(super) fn await_ready(&mut self, serial: u64) -> oneshot::Receiver<(Arc<Job>, u64)> {
        let (waiter, ready) = oneshot::channel();
        let waiters = self.waiters.entry(serial).or_default();
        // Callers that gave up and came back must not pile up behind a slow VM.
        waiters.retain(|waiter| !waiter.is_closed());
        waiters.push(waiter);
        ready
    }

    pub(super) fn follow(&mut self, pool: Name) -> Arc<Mailbox> {
        let mailbox = Arc::<Mailbox>::default();
        self.mailboxes.insert(pool, mailbox.clone());
        mailbox
    }

    pub(super) fn tell(&mut self, committed: &[Event]) {
        for event in committed {
            if let Change::Job(_, job) = &event.change
                && job.state != JobState::Waiting
            {
                for waiter in self.waiters.remove(&job.serial).unwrap_or_default() {
                    _ = waiter.send((job.clone(), event.revision));
                }
            } else if let Some(vm) = event.change.vm()
                && let Some(mailbox) = self.mailboxes.get(&vm.pool)
            {
                mailbox.update(|changed| drop(changed.insert(vm.id, vm.clone())));
            }
        }
    }
}
