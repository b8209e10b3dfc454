//! What the fleet tells a pool about ports, beside the events of its jobs.

use super::Pool;
use crate::VmId;
use crate::inconsistent::{Checked, inconsistent};

impl Pool {
    /// Sets how many shared ports are free. `has_more` says that ports were just freed, perhaps by another pool's job,
    /// so that the waiting jobs must be looked at again.
    pub(crate) fn set_free_shared_ports(&mut self, count: usize, has_more: bool) {
        self.vms.set_free_shared_ports(count);
        if has_more && (self.queue.len() > 0 || !self.waiting.stranded().is_empty()) {
            self.backlog.set_cut_short(true);
        }
    }

    /// Takes from a snapshot the order in which a VM's ports were freed.
    pub(crate) fn restore_freed_ports(&mut self, vm: VmId, ports: &[u16]) -> Checked {
        let restored = self.edit_vm(vm, |host| host.ports_mut().restore_freed(ports));
        restored.ok_or_else(|| inconsistent!("{vm} has ports, but has ended"))?
    }
}
