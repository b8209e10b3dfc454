//! Teams: whose a job is, and what each team may use.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::{Group, JobSpec, Labels, Name, Period, Quantity, Rules};

/// [`JobSpec`] can gain no field, so its team is kept in this label, which no caller can give.
pub(crate) const LABEL: &str = "#team";
/// Follows the team in the name of a group, so that each team has its own groups.
const GROUP_MARK: char = '\0';
static NO_TEAM: Name = Name::new_static("");

/// One team's limits. The default has none.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct TeamSpec {
    /// Empty allows every pool.
    pub pools: Vec<Name>,
    /// For all of its jobs that are not queued, in all pools together.
    pub max_resources: BTreeMap<Name, Quantity>,
    pub max_priority: Option<i32>,
    /// Once its jobs have cost this much in a period, no more of them start until the next.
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
    /// For each pool that it may use or has jobs in: its live jobs, and how many of those are queued.
    pub jobs: BTreeMap<Name, (u64, u64)>,
    /// What its jobs that are not queued ask for.
    pub used: BTreeMap<Name, Quantity>,
    /// What its jobs have cost in each period that it has a budget for.
    pub spent: BTreeMap<Period, f64>,
}

impl Labels {
    /// The same filter, for only the jobs of this team. An empty name changes nothing.
    pub fn of_team(self, team: &Name) -> Self {
        if team.is_empty() {
            return self;
        }
        let others = self.iter().filter(|(key, _)| key != LABEL).cloned();
        others.chain([(Name::new_static(LABEL), team.clone())]).collect()
    }
}

impl JobSpec {
    /// The same request as one of this team's. An empty name changes nothing, and so does any if it has a team already.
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

    /// Empty if it has none.
    pub fn team(&self) -> &Name {
        // Only the label of its ports can sort before it.
        let own = self.labels.iter().take(2).find(|(key, _)| key == LABEL);
        own.map_or(&NO_TEAM, |(_, team)| team)
    }

    /// The name of its group, as its caller gave that.
    pub fn group_name(&self) -> Option<&str> {
        let name = self.group()?.name.as_str();
        let own = name.split_once(GROUP_MARK).filter(|_| !self.team().is_empty());
        Some(own.map_or(name, |(_, name)| name))
    }
}
