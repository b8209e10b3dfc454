//! Wakes those who wait for a change to the books.
//!
//! They are woken before the change is committed, and are told nothing. Each then asks the engine, whose
//! answers come only after the commit.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Weak};

use fleetfit_core::{Name, VmId};
use tokio::sync::{Notify, mpsc};

use super::TaskKey;

/// A VM that has its first attempt, with what will wake its worker. That is dropped when the VM closes.
pub(crate) type NewVm = (VmId, mpsc::Receiver<()>);

#[derive(Default)]
pub(crate) struct News {
    /// `None` until there is an executor.
    new_vms: Option<mpsc::UnboundedSender<NewVm>>,
    vms: BTreeMap<VmId, mpsc::Sender<()>>,
    /// By serial, and by position unless the whole submission is awaited.
    waiters: BTreeMap<(u64, Option<u32>), Weak<Notify>>,
    /// The serials of the warm tasks that have changed, for the layer above.
    pub(super) warm: BTreeSet<u64>,
    /// To the janitor. `None` until there is one.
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

    /// Has a folder of the store deleted, unless something uses it by then.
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

    /// The same, if the VM has ever had an attempt.
    pub(super) fn wake_known_vm(&mut self, vm: VmId) {
        self.vms.get(&vm).map(|worker| worker.try_send(()));
    }

    pub(super) fn vm_closed(&mut self, vm: VmId) {
        self.vms.remove(&vm);
    }

    /// Returns what is notified when the task, or the whole submission, ends.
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
