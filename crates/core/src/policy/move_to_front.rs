//! Move To Front: the VM with room that most recently received a job.

use super::{OpenVm, Policy};

#[derive(Debug)]
pub(super) struct MoveToFront;

impl Policy for MoveToFront {
    fn rank(&self, vm: &dyn OpenVm) -> u64 {
        u64::MAX - vm.last_placed()
    }
}
