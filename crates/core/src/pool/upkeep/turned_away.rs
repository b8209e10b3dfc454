//! The jobs that were recently refused because no ready VM had room, and the VMs that are opened for their next try.
//!
//! None of this is stored. After a restart, the callers' next tries rebuild it.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::pool::launch::opening::{self, Budget};
use crate::pool::queue::kind;
use crate::pool::vms::{Host, Set};
use crate::pool::{Offer, Prospect, Try, View};
use crate::{JobId, JobSpec, Timestamp, VmId};

/// A refusal counts as demand for this long.
const TERM: Duration = Duration::from_secs(60);
/// The most refused jobs to remember. Also the most starting VMs to look at for one refused job.
const MOST: usize = 1024;

#[derive(Debug, Default)]
pub(crate) struct TurnedAway {
    /// For each refused job, by its kind and id: whether it was refused more than once, and until when it counts as
    /// demand.
    jobs: BTreeMap<(u64, JobId), (bool, Timestamp)>,
    /// Each of these VMs stays open until the given time, even while it is empty.
    kept_until: BTreeMap<VmId, Timestamp>,
}

impl TurnedAway {
    /// Records a refusal, and returns how many jobs of this kind the pool should be opening room for.
    ///
    /// A job counts separately only from its second try. All first tries together count as one job, because they may
    /// come from one caller that makes up a new id each time, or from callers that have gone elsewhere.
    pub(crate) fn note(&mut self, job: &JobSpec, now: Timestamp) -> u64 {
        let (own, key) = (kind(job), (kind(job), job.id.clone()));
        self.jobs.retain(|_, (_, until)| *until > now);
        let is_repeat = self.jobs.remove(&key).is_some();
        if self.jobs.len() == MOST {
            let least_likely =
                self.jobs.iter().min_by_key(|(_, it)| **it).map(|(key, _)| key.clone());
            least_likely.map(|key| self.jobs.remove(&key));
        }
        self.jobs.insert(key, (is_repeat, now + TERM));
        let alike = || self.jobs.iter().filter(|((kind, _), _)| *kind == own).map(|(_, it)| it.0);
        alike().filter(|is_repeat| *is_repeat).count() as u64 + u64::from(alike().any(|it| !it))
    }

    /// Forgets a job that has been given room.
    pub(crate) fn served(&mut self, job: &JobSpec) {
        if !self.jobs.is_empty() {
            self.jobs.remove(&(kind(job), job.id.clone()));
            self.kept_until.retain(|_, _| !self.jobs.is_empty());
        }
    }

    pub(crate) fn keep(&mut self, vm: VmId, now: Timestamp) {
        self.kept_until.insert(vm, now + TERM);
    }

    pub(crate) fn kept_until(&self, vm: VmId) -> Timestamp {
        self.kept_until.get(&vm).copied().unwrap_or(Timestamp::MIN)
    }

    pub(crate) fn forget(&mut self, ended: VmId) {
        self.kept_until.remove(&ended);
    }
}

/// The starting VMs to keep for `count` jobs like this one, and a VM to open if those are not enough.
pub(crate) fn room_for(pool: &View, job: &JobSpec, count: u64) -> (Vec<VmId>, Option<Offer>) {
    let starting = pool.vms.in_set(Set::Starting).rev().take(MOST);
    let (doubtful, mut sound): (Vec<_>, Vec<_>) = starting
        .filter(|host| host.takes_jobs() && pool.vms.fits(host, job))
        .partition(|host| host.vm().is_doubtful());
    let (mut kept, mut missing) = (Vec::new(), count);
    while let Some(host) = sound.pop().filter(|_| missing > 0) {
        kept.push(host.vm().id);
        missing = missing.saturating_sub(slots(pool, host, job));
    }
    if missing == 0 {
        return (kept, None);
    }
    // Jobs that wait at the pool's limits have the first claim to a new VM.
    let offer = opening::offer(pool, job, Try::First, Budget::default()).ok();
    let offer = offer.filter(|_| !pool.has_jobs_at_limit());
    let offer = offer.filter(|offer| offer.prospect == Prospect::Good || doubtful.is_empty());
    kept.extend(doubtful.last().filter(|_| offer.is_none()).map(|host| host.vm().id));
    (kept, offer)
}

/// How many jobs like this one would fit on a VM, given that at least one does.
fn slots(pool: &View, host: &Host, job: &JobSpec) -> u64 {
    let by_ports = host.free_ports(pool.spec.launching.ports).checked_div(job.port_count());
    let limits = [by_ports.map(|it| it as u64), job.group().map(|group| group.max_per_vm.into())];
    limits.into_iter().flatten().fold(host.room().slots(&job.resources), u64::min)
}
