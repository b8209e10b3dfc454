//! All that a policy may know of a pool.

use std::time::Duration;

use smallvec::SmallVec;

use crate::{Forecast, Timestamp, VmId};

pub(crate) trait OpenVm {
    /// The larger, the emptier.
    fn free_share(&self) -> u64;

    /// The revision at which it last received a job.
    fn last_placed(&self) -> u64;

    /// How long until its last job is expected to end.
    fn time_left(&self, now: Timestamp) -> Duration;

    fn is_empty(&self) -> bool;
}

/// The open VMs that could take one job: they have room, and break none of its rules.
pub(crate) trait Candidates {
    fn now(&self) -> Timestamp;

    /// The job's. `None` unless the policy asks for forecasts, and there is something to go on.
    fn forecast(&self) -> Option<Forecast>;

    fn vm(&self, id: VmId) -> &dyn OpenVm;

    /// The first `most`: ready VMs before others, then by rank, and then by order of opening.
    fn take(&mut self, most: usize) -> SmallVec<[VmId; 2]>;

    /// The VM of the job's class that opened last, if it is a candidate.
    fn newest(&self) -> Option<VmId>;

    fn first(&mut self) -> Option<VmId> {
        self.take(1).pop()
    }
}
