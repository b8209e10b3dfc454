//! A cloud that never fails and answers at once, for the simulator and the shadows.

use super::Fleet;
use crate::{Change, Name, Timestamp, VmEvent, VmId};

impl Fleet {
    /// Answers one of this fleet's events as a cloud that never fails would: a VM that has opened is launched at once,
    /// and a VM that has closed is gone at once.
    ///
    /// Returns the VM that was launched, if any. Call [`Fleet::vm_ready`] when its boot should end.
    pub fn play_ideal_cloud(&mut self, change: &Change, now: Timestamp) -> Option<VmId> {
        match change {
            Change::Vm(VmEvent::Opened, view) => {
                self.begin_launch(view.vm.id, Name::default(), now);
                self.launch_accepted(view.vm.id, Name::default(), now);
                return Some(view.vm.id);
            }
            Change::Vm(VmEvent::Closed, view) => self.vm_gone(view.vm.id, "", now),
            _ => {}
        }
        None
    }
}
