//! How the events of a VM change its pool.

use std::sync::Arc;

use super::Pool;
use crate::inconsistent::{Checked, ensure};
use crate::pool::vms::{Host, HostRecord};
use crate::{Timestamp, Vm, VmId, VmState};

impl Pool {
    /// Takes the new record of a VM, from the event at `revision`.
    pub(crate) fn apply_vm(&mut self, vm: &Arc<Vm>, revision: u64, now: Timestamp) -> Checked {
        let (old, types) =
            (self.vms.get(vm.id).map(|host| host.vm().clone()), self.vms.shape_changes());
        self.ledger.advance(now);
        self.ledger.vm_changed(old.as_deref(), vm);
        match old {
            Some(old) => self.change_vm(&old, vm, now)?,
            None => {
                ensure!(vm.state == VmState::Starting, "{} changes, but never opened", vm.id);
                let record =
                    HostRecord { vm: vm.clone(), order: revision, last_placed: 0, idle_since: now };
                self.queue.note_change(self.vms.add(record, true)?);
            }
        }
        if self.vms.shape_changes() != types {
            self.types_changed();
        }
        Ok(())
    }

    fn change_vm(&mut self, old: &Vm, vm: &Arc<Vm>, now: Timestamp) -> Checked {
        let (id, was_starting) = (vm.id, old.state == VmState::Starting);
        ensure!((&old.vm_type, old.class) == (&vm.vm_type, vm.class), "{id} has changed its type");
        let became_ready = was_starting && vm.state == VmState::Ready;
        if became_ready {
            self.offerings.set_failure(None, now);
        }
        if became_ready || old.held && !vm.held {
            self.waiting.note_room(id);
        }
        if old.is_probe() && !vm.is_probe() {
            self.offerings.replan_soon();
        }
        self.queue.note_change(self.vms.set_vm(vm));
        self.moves.review_later(self.vms[id].incoming());
        if was_starting && !vm.state.is_open() {
            self.strand_jobs(id)?;
        }
        if vm.state.has_ended() {
            self.vms.remove(vm);
            self.waiting.forget(id);
            self.moves.forget(id);
            self.turned_away.forget(id);
            self.queue.passing_mut().into_iter().for_each(|passing| passing.forget(id));
        }
        Ok(())
    }

    /// Changes a host, and has the queue look at its room again. `None` if the VM has ended.
    pub(super) fn edit_vm<T>(
        &mut self,
        id: VmId,
        change: impl FnOnce(&mut Host) -> T,
    ) -> Option<T> {
        let (result, host) = self.vms.edit(id, change)?;
        self.queue.note_change(host);
        Some(result)
    }

    /// Like [`Pool::edit_vm`], for a change that frees room, which is then offered to waiting jobs too. It is no error
    /// if the VM has ended, since it then has no room to free.
    pub(super) fn free_room(
        &mut self,
        id: VmId,
        change: impl FnOnce(&mut Host) -> Checked,
    ) -> Checked {
        self.edit_vm(id, change).inspect(|_| self.waiting.note_room(id)).unwrap_or(Ok(()))
    }
}
