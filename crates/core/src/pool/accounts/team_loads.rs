//! The total demand of each team's jobs in one pool. Queued jobs and jobs with no team do not count.

use smallvec::SmallVec;

use crate::inconsistent::{Checked, ensure};
use crate::{Job, JobSpec, Name};

#[derive(Debug, Default, PartialEq)]
pub(crate) struct TeamLoads(foldhash::HashMap<Name, Load>);

#[derive(Debug, Default, PartialEq)]
struct Load {
    jobs: u64,
    /// The total of each resource in thousandths, sorted by name. Totals of zero are left out.
    amounts: SmallVec<[(Name, u128); 2]>,
}

impl TeamLoads {
    pub(crate) fn jobs(&self, team: &Name) -> u64 {
        self.0.get(team).map_or(0, |load| load.jobs)
    }

    /// How much of each resource the team's jobs ask for, in thousandths.
    pub(crate) fn amounts(&self, team: &Name) -> &[(Name, u128)] {
        self.0.get(team).map_or(&[], |load| &load.amounts)
    }

    pub(crate) fn add(&mut self, job: &JobSpec) {
        self.change(job, 1);
    }

    pub(crate) fn remove(&mut self, job: &JobSpec) {
        self.change(job, -1);
    }

    fn change(&mut self, job: &JobSpec, count: i64) {
        let team = job.team();
        if team.is_empty() {
            return;
        }
        let Load { jobs, amounts } = self.0.entry(team.clone()).or_default();
        *jobs = jobs.saturating_add_signed(count);
        for (name, need) in job.resources.iter() {
            let at = amounts.iter().position(|(own, _)| own == name).unwrap_or_else(|| {
                let at = amounts.partition_point(|(own, _)| own < name);
                amounts.insert(at, (name.clone(), 0));
                at
            });
            amounts[at].1 =
                amounts[at].1.saturating_add_signed(i128::from(count) * i128::from(need.millis()));
        }
        amounts.retain(|(_, amount)| *amount > 0);
        if *jobs == 0 {
            self.0.remove(team);
        }
    }

    /// Checks every sum against the pool's jobs that are not queued.
    pub(crate) fn verify(&self, jobs: &[Job]) -> Checked {
        let mut fresh = Self::default();
        jobs.iter().for_each(|job| fresh.add(&job.spec));
        ensure!(*self == fresh, "the totals of teams are wrong");
        Ok(())
    }
}
