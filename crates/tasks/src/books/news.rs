//! Wakes whatever waits for a change to tasks: the executor's workers, callers, and the janitor.
//!
//! A waiter is woken before the change is committed, so it is not told what changed. It then asks the engine, whose
//! answers come only after the commit.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Weak};

use fleetfit_core::{Name, VmId};
use tokio::sync::{Notify, mpsc};

use super::TaskKey;

/// A VM that has just got its first attempt, and the channel that wakes its worker. The channel closes when the VM
/// does.
pub(crate) type NewVm = (VmId, mpsc::Receiver<()>);

#[derive(Default)]
pub(crate) struct News {
    /// Tells the executor of each VM that needs a worker. `None` until the executor is attached.
    new_vms: Option<mpsc::UnboundedSender<NewVm>>,
    vms: BTreeMap<VmId, mpsc::Sender<()>>,
    /// The callers that wait for an end, by serial and position. The position is `None` for a whole submission.
    waiters: BTreeMap<(u64, Option<u32>), Weak<Notify>>,
    /// The serials of the warm tasks that have changed, for the layer above.
    pub(super) warm: BTreeSet<u64>,
    /// Sends the janitor the folders to delete. `None` until the executor is attached.
    discards: Option<mpsc::UnboundedSender<Name>>,
}

impl News {
    pub(super) fn tell(
        &mut self,
        new_vms: mpsc::UnboundedSender<NewVm>,
        discards: mpsc::UnboundedSender<Name>,
    ) {
        (self.new_vms, self.vms, self.discards) = (Some(new_vms), BTreeMap::new(), Some(discards));
    }

    /// Asks the janitor to delete a folder of the store, unless something uses the folder by then.
    pub(super) fn discard(&self, folder: Name) {
        self.discards.as_ref().map(|janitor| janitor.send(folder));
    }

    pub(super) fn has_vms(&self) -> bool {
        !self.vms.is_empty()
    }

    pub(super) fn wake_vm(&mut self, vm: VmId) {
        let Some(new_vms) = &self.new_vms else { return };
        let worker = self.vms.entry(vm).or_insert_with(|| {
            let (worker, wakes) = mpsc::channel(1);
            _ = new_vms.send((vm, wakes));
            worker
        });
        _ = worker.try_send(());
    }

    /// Wakes the VM's worker, but only if it already has one.
    pub(super) fn wake_known_vm(&mut self, vm: VmId) {
        self.vms.get(&vm).map(|worker| worker.try_send(()));
    }

    pub(super) fn vm_closed(&mut self, vm: VmId) {
        self.vms.remove(&vm);
    }

    /// Returns a `Notify` that fires when the task at `position` ends or, with `None`, when the whole submission does.
    pub(super) fn await_end(&mut self, serial: u64, position: Option<u32>) -> Arc<Notify> {
        let waiters = self.waiters.entry((serial, position)).or_default();
        let notify = waiters.upgrade().unwrap_or_default();
        *waiters = Arc::downgrade(&notify);
        notify
    }

    pub(super) fn ended(&mut self, task: TaskKey, is_last: bool) {
        for position in [Some(task.position)].into_iter().chain(is_last.then_some(None)) {
            let waiters = self.waiters.remove(&(task.serial, position));
            waiters.and_then(|it| it.upgrade()).inspect(|it| it.notify_waiters());
        }
    }
}
