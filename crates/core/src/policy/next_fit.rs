//! Next Fit: only the newest VM takes jobs. Once a job does not fit it, it never takes another.

use super::Policy;
use crate::VmId;
use crate::pool::Candidates;

#[derive(Debug)]
pub(super) struct NextFit;

impl Policy for NextFit {
    fn choose(&self, candidates: &mut Candidates<'_>) -> Option<VmId> {
        candidates.newest()
    }
}
