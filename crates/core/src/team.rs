//! Teams: which team a job belongs to, and what each team may use.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::{Group, JobSpec, Labels, Name, Period, Quantity, Rules};

/// The key of the label that stores a job's team, since [`JobSpec`] can gain no field. No caller can set this label.
pub(crate) const LABEL: &str = "#team";
/// Separates the team from the group in a stored group name, so that each team has its own groups.
const GROUP_MARK: char = '\0';
static NO_TEAM: Name = Name::new_static("");

/// One team's limits. The default sets no limit.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct TeamSpec {
    /// The pools that the team may use. An empty list allows every pool.
    pub pools: Vec<Name>,
    /// The team's quota: the most that its jobs may ask for, in all pools together. Queued jobs do not count.
    pub max_resources: BTreeMap<Name, Quantity>,
    pub max_priority: Option<i32>,
    /// The team's budget for each period. Once its jobs have cost this much, no more start until the next period.
    pub budget: BTreeMap<Period, f64>,
}

impl TeamSpec {
    pub fn may_use(&self, pool: &Name) -> bool {
        self.pools.is_empty() || self.pools.contains(pool)
    }
}

/// A team at a glance.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct TeamStatus {
    pub name: Name,
    pub spec: TeamSpec,
    /// For each pool that the team may use or has jobs in: the number of its live jobs, and how many of those are
    /// queued.
    pub jobs: BTreeMap<Name, (u64, u64)>,
    /// The total resources that the team's jobs ask for. Queued jobs do not count.
    pub used: BTreeMap<Name, Quantity>,
    /// What the team's jobs have cost in each current period for which it has a budget.
    pub spent: BTreeMap<Period, f64>,
}

impl Labels {
    /// Narrows this label filter to the jobs of one team. An empty team name changes nothing.
    pub fn of_team(self, team: &Name) -> Self {
        if team.is_empty() {
            return self;
        }
        let others = self.iter().filter(|(key, _)| key != LABEL).cloned();
        others.chain([(Name::new_static(LABEL), team.clone())]).collect()
    }
}

impl JobSpec {
    /// Assigns this request to a team. Nothing changes if the name is empty, or if the request has a team already.
    ///
    /// ```
    /// # use fleetfit_core::{JobId, JobSpec};
    /// let job = JobSpec::new(JobId::new("build-7")?, "cpu=1".parse()?).with_team(&"red".into());
    /// assert_eq!(job.team(), "red");
    /// # Ok::<_, Box<dyn std::error::Error>>(())
    /// ```
    pub fn with_team(mut self, team: &Name) -> Self {
        if team.is_empty() || !self.team().is_empty() {
            return self;
        }
        if self.group().is_some()
            && let Some(Rules { group: Some(Group { name, .. }), .. }) =
                self.rules.as_mut().map(Arc::make_mut)
        {
            *name = format!("{team}{GROUP_MARK}{name}").into();
        }
        Self { labels: self.labels.of_team(team), ..self }
    }

    /// The job's team. Empty if it has none.
    pub fn team(&self) -> &Name {
        // Only the label that lists the job's ports can sort before the team's label.
        let own = self.labels.iter().take(2).find(|(key, _)| key == LABEL);
        own.map_or(&NO_TEAM, |(_, team)| team)
    }

    /// The name of the job's group as its caller gave it, without the prefix for the team.
    pub fn group_name(&self) -> Option<&str> {
        let name = self.group()?.name.as_str();
        let own = name.split_once(GROUP_MARK).filter(|_| !self.team().is_empty());
        Some(own.map_or(name, |(_, name)| name))
    }
}
