//! Next Fit: only the newest VM takes jobs. Once a job has not fitted and a newer VM has opened, the old VM never takes
//! another job.

use super::{Candidates, Policy};
use crate::VmId;

#[derive(Debug)]
pub(super) struct NextFit;

impl Policy for NextFit {
    fn choose(&self, candidates: &mut dyn Candidates) -> Option<VmId> {
        candidates.newest()
    }
}
