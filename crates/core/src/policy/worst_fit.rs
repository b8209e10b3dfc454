//! Worst Fit: the emptiest VM with room. It spreads jobs, as many schedulers do by default.

use super::{OpenVm, Policy};

#[derive(Debug)]
pub(super) struct WorstFit;

impl Policy for WorstFit {
    fn rank(&self, vm: &dyn OpenVm) -> u64 {
        u64::MAX - vm.free_share()
    }
}
