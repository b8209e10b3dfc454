//! Move To Front: the VM with room that most recently received a job.

use super::Policy;
use crate::pool::Host;

#[derive(Debug)]
pub(super) struct MoveToFront;

impl Policy for MoveToFront {
    fn rank(&self, vm: &Host) -> u64 {
        u64::MAX - vm.record.last_placed
    }
}
