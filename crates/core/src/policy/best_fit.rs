//! Best Fit: the fullest VM with room.

use super::{OpenVm, Policy};

#[derive(Debug)]
pub(super) struct BestFit;

impl Policy for BestFit {
    fn rank(&self, vm: &dyn OpenVm) -> u64 {
        vm.free_share()
    }
}
