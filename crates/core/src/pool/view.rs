//! A pool as planners and the fleet see it.

use std::sync::Arc;

use super::accounts::{Ledger, Strays, TeamLoads};
use super::jobs::LiveJobs;
use super::launch::Offerings;
use super::learning::Learning;
use super::moves::Moves;
use super::queue::{Queue, Waiting};
use super::types::Catalog;
use super::upkeep::{Activity, Backlog, TurnedAway};
use super::vms::Vms;
use crate::{Forecast, Job, JobSpec, PoolSpec, Timestamp, VmId};

/// Every part of one pool at one moment. Nothing can be changed through it.
pub(crate) struct View<'a> {
    pub(crate) now: Timestamp,
    pub(crate) spec: &'a Arc<PoolSpec>,
    pub(crate) catalog: &'a Catalog,
    pub(crate) vms: &'a Vms,
    pub(crate) jobs: &'a LiveJobs,
    pub(crate) queue: &'a Queue,
    pub(crate) waiting: &'a Waiting,
    pub(crate) offerings: &'a Offerings,
    pub(crate) moves: &'a Moves,
    pub(crate) ledger: &'a Ledger,
    pub(crate) strays: &'a Strays,
    pub(crate) team_loads: &'a TeamLoads,
    pub(crate) learning: &'a Learning,
    pub(crate) activity: &'a Activity,
    pub(crate) backlog: &'a Backlog,
    pub(crate) turned_away: &'a TurnedAway,
}

impl View<'_> {
    /// How many instances may be running: the VMs that have not ended, and the strays. `max_vms`
    /// limits this number.
    pub(crate) fn instances(&self) -> u64 {
        (self.vms.len() + self.strays.all().len()) as u64
    }

    /// Whether some job is waiting for the pool's limits to allow it a VM.
    pub(crate) fn has_jobs_at_limit(&self) -> bool {
        self.queue.first().is_some() || !self.waiting.stranded().is_empty()
    }

    /// The job that is next to leave the queue.
    pub(crate) fn first_queued(&self) -> Option<Job> {
        self.queue.first().map(|position| self.jobs.whole(position.serial()))
    }

    /// The jobs on a VM that has not ended, oldest first.
    pub(crate) fn jobs_on(&self, vm: VmId) -> impl Iterator<Item = Job> {
        self.vms[vm].jobs().iter().map(|serial| self.jobs.whole(*serial))
    }

    /// When a job that starts now is expected to end. `None` if the pool makes no forecasts.
    pub(crate) fn forecast(&self, job: &JobSpec) -> Option<Forecast> {
        self.makes_forecasts().then(|| self.learning.forecast(job, self.spec, self.now))?
    }

    /// A pool with `policy = "auto"` always forecasts, so that it is ready to switch to `lifetime`.
    pub(super) fn makes_forecasts(&self) -> bool {
        self.vms.policy().forecasts() || self.spec.policy.is_auto()
    }
}
