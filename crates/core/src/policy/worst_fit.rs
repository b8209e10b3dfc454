//! Worst Fit: the emptiest VM with room. It spreads jobs, as many schedulers do by default.

use super::Policy;
use crate::pool::Host;

#[derive(Debug)]
pub(super) struct WorstFit;

impl Policy for WorstFit {
    fn rank(&self, vm: &Host) -> u64 {
        u64::MAX - vm.room.free_share()
    }
}
