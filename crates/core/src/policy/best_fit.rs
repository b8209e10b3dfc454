//! Best Fit: the fullest VM with room.

use super::Policy;
use crate::pool::Host;

#[derive(Debug)]
pub(super) struct BestFit;

impl Policy for BestFit {
    fn rank(&self, vm: &Host) -> u64 {
        vm.room.free_share()
    }
}
