//! The one decision path: an open VM by the policy, or else one to open.

use super::shelf::Search;
use super::{Host, Offer, Pool, Prospect, Try};
use crate::policy::Candidates;
use crate::{Clearance, Forecast, JobSpec, Reason, Refusal, Timestamp, VmId, VmType};

pub(crate) enum Choice {
    Existing(VmId),
    Open(Offer),
    /// These empty VMs close, and the offer can be taken once they are gone.
    GiveWay(Vec<VmId>, Offer),
}

impl Pool {
    /// Changes nothing that can be observed; the index tidies itself as it is searched.
    pub(crate) fn choose(
        &mut self,
        job: &JobSpec,
        forecast: Option<Forecast>,
        turn: Try,
        now: Timestamp,
    ) -> Result<Choice, Refusal> {
        if self.record.shut_down {
            let pool = &self.spec().name;
            return Err(Reason::PoolShutDown
                .refuse(format!("pool \"{pool}\" is shut down; resume it to place jobs")));
        }
        let chosen = self.search(job, forecast, now, |host| !host.vm().is_doubtful());
        let doubtful = |vm: &VmId| self.hosts[vm].vm().is_doubtful();
        match chosen {
            Some(vm) if doubtful(&vm) => {
                Ok(self.instead_of(vm, job, now).unwrap_or(Choice::Existing(vm)))
            }
            Some(vm) => {
                Ok(self.cheaper_than(vm, job, forecast, turn, now).unwrap_or(Choice::Existing(vm)))
            }
            None => self.opening(job, turn, now),
        }
    }

    /// The open VM that the policy chooses if that is `wanted`, and otherwise the first with room.
    pub(super) fn search(
        &mut self,
        job: &JobSpec,
        forecast: Option<Forecast>,
        now: Timestamp,
        wanted: impl Fn(&Host) -> bool,
    ) -> Option<VmId> {
        self.search_without(job, forecast, now, None, wanted)
    }

    /// The policy does not see the VMs that the job `shuns`.
    pub(super) fn search_without(
        &mut self,
        job: &JobSpec,
        forecast: Option<Forecast>,
        now: Timestamp,
        shuns: Option<&dyn Fn(&Host) -> bool>,
        wanted: impl Fn(&Host) -> bool,
    ) -> Option<VmId> {
        self.index_vms();
        let (policy, newest, hosts) = (&*self.policy, self.record.newest, &self.hosts);
        let mut candidates =
            Search { job, forecast, now, policy, shelves: &mut self.shelves, hosts, newest, shuns };
        match policy.choose(&mut candidates)? {
            vm if wanted(&hosts[&vm]) => Some(vm),
            _ => candidates.first(),
        }
    }

    /// A new VM with a better prospect than this doubtful one has.
    fn instead_of(&self, vm: VmId, job: &JobSpec, now: Timestamp) -> Option<Choice> {
        let blocked = self.hosts[&vm].vm().clearance == Clearance::Blocked;
        self.opening(job, Try::Again, now).ok().filter(|choice| match choice {
            Choice::Open(offer) if blocked => offer.clearance != Clearance::Blocked,
            Choice::Open(offer) | Choice::GiveWay(_, offer) => offer.prospect == Prospect::Good,
            Choice::Existing(_) => false,
        })
    }

    /// Whether a choice is likely to start, and closes nothing.
    pub(crate) fn is_good(&self, choice: &Choice) -> bool {
        match choice {
            Choice::Existing(vm) => !self.hosts[vm].vm().is_doubtful(),
            Choice::Open(offer) => offer.prospect == Prospect::Good,
            Choice::GiveWay(..) => false,
        }
    }

    pub(crate) fn forecast(&self, job: &JobSpec, now: Timestamp) -> Option<Forecast> {
        let label = &self.spec().policy.class_label;
        self.forecasts().then(|| self.record.forecaster.forecast(job, label, now))?
    }

    pub(crate) fn class_of(&self, job: &JobSpec, vm_type: &VmType) -> u8 {
        self.policy.class(&job.resources, &vm_type.usable()).unwrap_or(0)
    }
}
