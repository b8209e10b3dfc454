//! All that a policy may know of a pool.

use std::time::Duration;

use smallvec::SmallVec;

use crate::{Forecast, Timestamp, VmId};

pub(crate) trait OpenVm {
    /// A measure of the VM's free room. An emptier VM has a larger value.
    fn free_share(&self) -> u64;

    /// The revision at which the VM last received a job.
    fn last_placed(&self) -> u64;

    /// How long until the VM's last job is expected to end.
    fn time_left(&self, now: Timestamp) -> Duration;

    fn is_empty(&self) -> bool;
}

/// The open VMs that could take one job: they have room for it, and break none of the job's rules.
pub(crate) trait Candidates {
    fn now(&self) -> Timestamp;

    /// The job's forecast. `None` unless the policy asks for forecasts, and the pool has enough data to make one.
    fn forecast(&self) -> Option<Forecast>;

    fn vm(&self, id: VmId) -> &dyn OpenVm;

    /// The first `most` candidates. Ready VMs come before others, and then the order is by rank and by time of opening.
    fn take(&mut self, most: usize) -> SmallVec<[VmId; 2]>;

    /// The VM of the job's class that opened last, if it is a candidate.
    fn newest(&self) -> Option<VmId>;

    fn first(&mut self) -> Option<VmId> {
        self.take(1).pop()
    }
}
