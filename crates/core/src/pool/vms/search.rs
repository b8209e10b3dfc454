//! Searches the fit indexes of all VM types for the VMs that have room for a job.

use std::ops::ControlFlow::{Break, Continue};

use smallvec::SmallVec;

use super::Vms;
use super::host::Host;
use super::type_index::{IndexKey, TypeIndex};
use crate::index::covers;
use crate::policy::{Candidates, OpenVm};
use crate::{Forecast, JobSpec, Timestamp, VmId};

/// The search gives up on a VM type once the job has avoided this many VMs of that type.
const MOST_AVOIDED: usize = 32;

/// The search for one job's VM, as a policy sees it.
#[derive(Clone, Copy)]
pub(crate) struct Search<'a> {
    pub(crate) vms: &'a Vms,
    pub(crate) job: &'a JobSpec,
    pub(crate) forecast: Option<Forecast>,
    pub(crate) now: Timestamp,
    /// The policy does not see the VMs for which this is true.
    pub(crate) avoids: Option<&'a dyn Fn(&Host) -> bool>,
}

impl Search<'_> {
    /// The VM that the policy chooses, if that is `wanted`, and otherwise the first VM with room.
    pub(crate) fn choose(mut self, wanted: impl Fn(&Host) -> bool) -> Option<VmId> {
        self.vms.fill_indexes();
        let chosen = self.vms.policy.choose(&mut self)?;
        if wanted(&self.vms[chosen]) { Some(chosen) } else { self.first() }
    }
}

impl Candidates for Search<'_> {
    fn now(&self) -> Timestamp {
        self.now
    }

    fn forecast(&self) -> Option<Forecast> {
        self.forecast
    }

    fn vm(&self, id: VmId) -> &dyn OpenVm {
        &self.vms[id]
    }

    fn newest(&self) -> Option<VmId> {
        let mut hosts = self.vms.newest.into_iter().filter_map(|id| self.vms.get(id?));
        let avoids = |host| self.avoids.is_some_and(|avoids| avoids(host));
        let found = hosts.find(|it| it.takes_jobs() && self.vms.fits(it, self.job) && !avoids(it));
        found.map(|host| host.vm().id)
    }

    fn take(&mut self, most: usize) -> SmallVec<[VmId; 2]> {
        let (mut found, group) = (SmallVec::<[IndexKey; 4]>::new(), self.vms.conditions(self.job));
        if group.is_some() && !self.vms.has_shared_ports(self.job.port_count()) {
            return SmallVec::new();
        }
        for index in &self.vms.types {
            let Some(need) = index.need(self.job, self.vms.policy()) else { continue };
            let (enough, mut avoided) = (found.len() + most, 0);
            // Once other types have given enough VMs, only a VM that sorts before the last of them can matter.
            let end = found.last().copied().filter(|_| found.len() == most);
            let visit = |key: IndexKey| {
                if self.avoids.is_some_and(|avoids| avoids(&self.vms[key.vm])) {
                    avoided += 1;
                } else {
                    found.push(key);
                }
                if found.len() < enough && avoided < MOST_AVOIDED {
                    Continue(())
                } else {
                    Break(())
                }
            };
            let (mut rooms, hosts) = (index.rooms.lock(), (index.vms, |id| &self.vms[id]));
            match &group {
                Some(group) => rooms.search_for_group((group, &need), end, hosts, visit),
                None => rooms.all().search_before(end, &need, visit),
            }
            found.sort_unstable();
            found.truncate(most);
        }
        found.iter().map(|key| key.vm).collect()
    }
}

impl Vms {
    /// Fills the fit indexes, unless that has been done.
    pub(crate) fn fill_indexes(&self) {
        self.indexing.call_once(|| {
            for (host, listed) in self.order.iter().map(|id| &*self.by_id[id]) {
                self.types[self.type_of(host.vm())].rooms.lock().update(None, listed.key, host);
            }
        });
    }

    /// Whether the VM has room for the job, and breaks none of its rules.
    pub(crate) fn fits(&self, host: &Host, job: &JobSpec) -> bool {
        let need = self.types[self.type_of(host.vm())].need(job, self.policy());
        need.is_some_and(|need| covers(&host.room().vector(), &need)) && self.admits(host, job)
    }

    /// The first VM that has room for the job and that `suits` accepts. For each type, only the first `most` VMs with
    /// room are considered.
    ///
    /// Each of the `copies` is looked at in place of the VM that it is a copy of. A planner can thus
    /// try several jobs in turn, by giving them room on copies.
    pub(crate) fn first_that_suits(
        &self,
        job: &JobSpec,
        copies: &foldhash::HashMap<VmId, Host>,
        most: usize,
        suits: impl Fn(&Host) -> bool,
    ) -> Option<VmId> {
        self.fill_indexes();
        let first_of_type = |index: &TypeIndex| {
            let (need, mut seen) = (index.need(job, self.policy())?, Vec::new());
            index.rooms.lock().all().search(&need, |key| {
                seen.extend((!copies.contains_key(&key.vm)).then(|| (key, suits(&self[key.vm]))));
                let is_found = seen.last().is_some_and(|(_, suits)| *suits);
                if is_found || seen.len() == most { Break(()) } else { Continue(()) }
            });
            let has_room = |it: &&Host| index.is_for(it.vm()) && covers(&it.room().vector(), &need);
            let judge = |copy| Some((self.listing_of(copy).key?, suits(copy)));
            seen.extend(copies.values().filter(has_room).filter_map(judge));
            seen.sort_unstable();
            seen.into_iter().take(most).find(|(_, suits)| *suits)
        };
        self.types.iter().filter_map(first_of_type).min().map(|(key, _)| key.vm)
    }
}
