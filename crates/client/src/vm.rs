//! The VMs that a client's jobs are on, or are moving to. Jobs on one VM share its entry, so a drain is recorded once,
//! however many jobs there are.

use std::sync::{Arc, Weak};

use fleetfit_core::Name;
use fleetfit_proto::v1;
use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::Drain;

pub(crate) struct Vm {
    pub(crate) id: Name,
    drain: Mutex<Option<Box<Drain>>>,
    changed: Notify,
}

impl Vm {
    pub(crate) async fn draining(&self) -> Drain {
        loop {
            let changed = self.changed.notified();
            if let Some(drain) = self.drain.lock().clone() {
                return *drain;
            }
            changed.await;
        }
    }
}

/// The known VMs, by id. A VM stays known for as long as some record of a job refers to it.
#[derive(Default)]
pub(crate) struct Vms {
    by_id: HashMap<Name, Weak<Vm>>,
    /// When `by_id` reaches this size, the entries of VMs that no record refers to are removed.
    tidy_at: usize,
}

impl Vms {
    /// Returns the VM with this id, adding it if it is new. `None` for an empty id.
    pub(crate) fn get(&mut self, id: &str) -> Option<Arc<Vm>> {
        let known = self.by_id.get(Some(id).filter(|id| !id.is_empty())?).and_then(Weak::upgrade);
        Some(known.unwrap_or_else(|| {
            if self.by_id.len() >= self.tidy_at {
                self.by_id.retain(|_, vm| vm.strong_count() > 0);
                self.tidy_at = 2 * self.by_id.len() + 64;
            }
            let vm =
                Arc::new(Vm { id: id.into(), drain: Mutex::default(), changed: Notify::new() });
            self.by_id.insert(vm.id.clone(), Arc::downgrade(&vm));
            vm
        }))
    }

    pub(crate) fn ids(&self) -> Vec<Name> {
        self.by_id
            .iter()
            .filter(|(_, vm)| vm.strong_count() > 0)
            .map(|(id, _)| id.clone())
            .collect()
    }

    /// Applies a VM's record from the daemon: if a known VM is draining, its jobs are told.
    pub(crate) fn learn(&self, record: &v1::Vm) {
        let known = self.by_id.get(&*record.vm_id).and_then(Weak::upgrade);
        if let Some((vm, drain)) = known.zip(Drain::of(record)) {
            *vm.drain.lock() = Some(drain.into());
            vm.changed.notify_waiters();
        }
    }
}
