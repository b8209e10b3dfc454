//! Next Fit: only the newest VM takes jobs. Once a job does not fit it, it never takes another.

use super::{Candidates, Policy};
use crate::VmId;

#[derive(Debug)]
pub(super) struct NextFit;

impl Policy for NextFit {
    fn choose(&self, candidates: &mut dyn Candidates) -> Option<VmId> {
        candidates.newest()
    }
}
