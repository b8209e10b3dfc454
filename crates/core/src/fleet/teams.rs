//! Enforces each team's limits. The limits are set anew for each run, and are not stored.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::Fleet;
use crate::pool::queue::{Position, TeamLimit};
use crate::pool::{Choice, Chore};
use crate::{
    Job, JobSpec, Name, Period, Quantity, Reason, Refusal, TeamSpec, TeamStatus, Terms, Timestamp,
    VmId,
};

/// How often spending is compared with budgets.
const REVIEW_EVERY: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub(super) struct Teams {
    specs: BTreeMap<Name, TeamSpec>,
    /// For each team that has used up a budget, the longest period whose budget is used up.
    over_budget: BTreeMap<Name, Period>,
    /// When to compare spending with budgets next. `None` if no team has a budget.
    next_review: Option<Timestamp>,
}

impl Fleet {
    /// Replaces the teams' limits. A team that is not in `specs` has no limits, and no running job is ever ended to
    /// meet one. The limits are not stored, so also call this before [`Fleet::begin`].
    pub fn set_teams(&mut self, specs: BTreeMap<Name, TeamSpec>) {
        let next_review = specs.values().any(|it| !it.budget.is_empty()).then_some(Timestamp::MIN);
        self.teams = Teams { specs, over_budget: BTreeMap::new(), next_review };
        for pool in &mut self.pools {
            let view = pool.view(self.time);
            let barred =
                Vec::from_iter(view.queue.held().barred().map(|it| view.jobs.whole(it.serial())));
            barred.iter().for_each(|job| pool.unhold(job));
            pool.note_all_teams();
            // Marking the pool's chores as cut short makes a tick due, which looks at the queue again.
            (pool.view(self.time).queue.len() > 0).then(|| pool.set_cut_short(true));
        }
    }

    /// The status of every team that has settings, in order of name.
    pub fn teams(&self, now: Timestamp) -> Vec<TeamStatus> {
        let mut spending = self.spending(now);
        let status = |(name, spec): (&Name, &TeamSpec)| {
            let (mut jobs, mut used) = (BTreeMap::new(), BTreeMap::<_, u128>::new());
            for pool in self.views() {
                let (placed, queued) = (pool.team_loads.jobs(name), pool.queue.len_of(name));
                if placed + queued > 0 || spec.may_use(&pool.spec.name) {
                    jobs.insert(pool.spec.name.clone(), (placed + queued, queued));
                }
                for (resource, amount) in pool.team_loads.amounts(name) {
                    *used.entry(resource.clone()).or_default() += amount;
                }
            }
            let used =
                used.into_iter().map(|(resource, millis)| (resource, quantity(millis))).collect();
            let spent = spending.remove(name).unwrap_or_default();
            TeamStatus { name: name.clone(), spec: spec.clone(), jobs, used, spent }
        };
        self.teams.specs.iter().map(status).collect()
    }

    /// Resolves a pool name for a job of this team. An empty name selects the default among the team's pools.
    pub fn pool_for(&self, team: &Name, name: &Name) -> Result<Name, Refusal> {
        Ok(self.pools[self.find_pool_for(team, name)?].spec().name.clone())
    }

    /// Up to `most` of a pool's queued jobs, each with the reason why it waits. With a team, lists only that team's
    /// jobs.
    pub fn list_queued(&self, pool: &Name, team: Option<&Name>, most: usize) -> Vec<Arc<Job>> {
        let Some(pool) = self.views().find(|it| it.spec.name == *pool) else { return Vec::new() };
        let serials = match team {
            Some(team) => Vec::from_iter(pool.queue.serials_of(team).take(most)),
            None => Vec::from_iter(pool.queue.serials().take(most)),
        };
        let jobs = serials.into_iter().map(|serial| pool.jobs.whole(serial));
        let with_reason = |job: Job| Job {
            reason: self.why_waiting(&job).unwrap_or_default().as_str().into(),
            ..job
        };
        jobs.filter(|job| team.is_none_or(|team| team == job.spec.team()))
            .map(with_reason)
            .map(Arc::new)
            .collect()
    }

    /// Like [`Fleet::find_pool`], among the pools that the team may use. A team is never told that other pools exist.
    pub(super) fn find_pool_for(&self, team: &Name, name: &Name) -> Result<usize, Refusal> {
        let spec = self.teams.specs.get(team);
        self.find_pool_among(name, |pool| spec.is_none_or(|spec| spec.may_use(pool)))
    }

    /// Refuses a job that its team may never run.
    pub(super) fn check_team(&self, job: &JobSpec, terms: Terms) -> Result<(), Refusal> {
        let (team, priority) = (job.team(), terms.priority);
        let Some(spec) = self.teams.specs.get(team).filter(|_| !terms.was_accepted) else {
            return Ok(());
        };
        if let Some(most) = spec.max_priority.filter(|most| priority > *most) {
            return Err(Reason::TeamPriority.refuse(format!(
                "priority is {priority}, and team \"{team}\" has max_priority = {most}"
            )));
        }
        never_allowed(spec, job).map_or(Ok(()), |why| Err(Reason::TeamQuota.refuse(why)))
    }

    /// The team limit that keeps a job at this position in the queue from starting, if any.
    pub(super) fn team_limit(&self, job: &JobSpec, position: Position) -> Option<TeamLimit> {
        let (team, spec) = self.teams.specs.get_key_value(job.team())?;
        if never_allowed(spec, job).is_some() {
            return Some(TeamLimit::Settings);
        } else if let Some(period) = self.teams.over_budget.get(team) {
            return Some(TeamLimit::Budget(*period));
        }
        let is_short = |(name, most): &(&Name, &Quantity)| {
            let need = u128::from(job.resources.get(name).millis());
            need > 0
                && (self.used_by(team, name) + need > most.millis().into()
                    || self.views().any(|pool| pool.queue.awaits(team, name, position)))
        };
        spec.max_resources.iter().find(is_short).map(|(name, _)| TeamLimit::Resource(name.clone()))
    }

    pub(super) fn refuse_at(&self, limit: &TeamLimit, job: &JobSpec) -> Refusal {
        let reason = if matches!(limit, TeamLimit::Budget(_)) {
            Reason::TeamBudget
        } else {
            Reason::TeamQuota
        };
        reason.refuse(format!(
            "job {} cannot start now, since {}",
            job.id,
            self.describe(limit, job)
        ))
    }

    /// Describes a team limit, as a clause that names the setting and its value.
    pub(super) fn describe(&self, limit: &TeamLimit, job: &JobSpec) -> String {
        let (team, spec) = (job.team(), &self.teams.specs[job.team()]);
        match limit {
            TeamLimit::Settings => never_allowed(spec, job).unwrap_or_default(),
            TeamLimit::Budget(period) => {
                format!("team \"{team}\" has spent its budget.{period} = {}", spec.budget[period])
            }
            TeamLimit::Resource(name) => {
                let (used, most) = (self.used_by(team, name), spec.max_resources[name]);
                let fits =
                    used + u128::from(job.resources.get(name).millis()) <= most.millis().into();
                let rest = if fits { ", and its earlier jobs are queued for the rest" } else { "" };
                format!(
                    "team \"{team}\" uses {} of its max_resources.{name} = {most}{rest}",
                    quantity(used)
                )
            }
        }
    }

    /// Takes one step to keep the queue in line with the teams' limits, and returns whether there was anything to do.
    ///
    /// If a team's limit may have eased, this reviews one of that team's held jobs. Otherwise it holds the first queued
    /// job, if that job's team is at a limit.
    pub(super) fn sort_by_teams(&mut self, pool: usize) -> bool {
        let view = self.view(pool, self.time);
        let limit_of = |job: &Job| self.team_limit(&job.spec, Position::of(job));
        if let Some(team) = view.queue.held().changed_team().cloned() {
            let next = view.queue.next_held(&team).into_iter().find_map(|(was, position)| {
                let job = view.jobs.whole(position.serial());
                Some((limit_of(&job), job)).filter(|(limit, _)| *limit != Some(was))
            });
            match next {
                Some((Some(limit), job)) => self.hold_job(pool, &job, limit, None),
                Some((None, job)) => {
                    self.pools[pool].unhold(&job);
                    self.note_team(&team);
                }
                None => self.pools[pool].note_team(&team, false),
            }
            return true;
        }
        let first = (!self.teams.specs.is_empty()).then(|| view.first_queued()).flatten();
        let held = first.and_then(|job| Some((limit_of(&job)?, job)));
        held.map(|(limit, job)| self.hold_job(pool, &job, limit, None)).is_some()
    }

    /// Holds a job that a chore would take out of the queue, if its team is at a limit. Returns whether it did.
    pub(super) fn holds_instead(&mut self, pool: usize, chore: &Chore) -> bool {
        let (Chore::Dequeue(serial, choice), false) = (chore, self.teams.specs.is_empty()) else {
            return false;
        };
        let job = self.view(pool, self.time).jobs.whole(*serial);
        let room: Option<VmId> = if let Choice::Existing(vm) = choice { Some(*vm) } else { None };
        let limit = self.team_limit(&job.spec, Position::of(&job));
        limit.map(|limit| self.hold_job(pool, &job, limit, room)).is_some()
    }

    pub(super) fn hold_job(
        &mut self,
        pool: usize,
        job: &Job,
        limit: TeamLimit,
        room: Option<VmId>,
    ) {
        self.pools[pool].hold(job, limit, room);
        self.note_team(job.spec.team());
    }

    /// Makes every pool review the jobs that it holds back for this team.
    pub(super) fn note_team(&mut self, team: &Name) {
        self.pools.iter_mut().for_each(|pool| pool.note_team(team, true));
    }

    /// Caps the priority of work that was accepted earlier at the team's `max_priority`, which may since have been
    /// lowered.
    pub(super) fn within_team(&self, team: &Name, terms: Terms) -> Terms {
        let most = terms.was_accepted.then(|| self.teams.specs.get(team)?.max_priority).flatten();
        Terms { priority: terms.priority.min(most.unwrap_or(i32::MAX)), ..terms }
    }

    /// Works out which teams have used up a budget, if a review is due.
    pub(super) fn review_budgets(&mut self, now: Timestamp) {
        if self.teams.next_review.is_none_or(|due| due > now) {
            return;
        }
        let over_budget =
            BTreeMap::from_iter(self.spending(now).into_iter().filter_map(|(team, spent)| {
                let budget = &self.teams.specs[&team].budget;
                Some((team, *spent.iter().rfind(|(period, spent)| **spent >= budget[period])?.0))
            }));
        if over_budget != self.teams.over_budget {
            self.pools.iter_mut().for_each(|pool| pool.note_all_teams());
        }
        (self.teams.over_budget, self.teams.next_review) = (over_budget, Some(now + REVIEW_EVERY));
    }

    /// When a tick must next review the budgets, since a new period may free held jobs. `None` if no job is held.
    pub(super) fn next_budget_review(&self) -> Option<Timestamp> {
        self.teams.next_review.filter(|_| self.views().any(|pool| pool.queue.held().len() > 0))
    }

    /// What each team has spent in each period that it has a budget for.
    fn spending(&self, now: Timestamp) -> BTreeMap<Name, BTreeMap<Period, f64>> {
        let Some(statement) = self.teams.next_review.map(|_| self.statement(now)) else {
            return BTreeMap::new();
        };
        let mut totals = BTreeMap::new();
        let mut spent = |team: &Name, period: Period| {
            let all =
                totals.entry(period).or_insert_with(|| statement.of_teams_since(period.start(now)));
            (period, all.get(team).copied().unwrap_or(0.0))
        };
        let of = |(team, spec): (&Name, &TeamSpec)| {
            (team.clone(), spec.budget.keys().map(|it| spent(team, *it)).collect())
        };
        self.teams.specs.iter().map(of).collect()
    }

    /// How much of a resource the team's jobs ask for in all pools, in thousandths. Queued jobs do not count.
    fn used_by(&self, team: &Name, resource: &Name) -> u128 {
        let amounts = self.views().flat_map(|pool| pool.team_loads.amounts(team));
        amounts.filter(|(name, _)| name == resource).map(|(_, amount)| amount).sum()
    }
}

/// Why a team's settings would refuse this job even if the team had no other jobs. `None` if they would not.
fn never_allowed(spec: &TeamSpec, job: &JobSpec) -> Option<String> {
    let team = job.team();
    if !spec.may_use(&job.pool) {
        return Some(format!("the pools of team \"{team}\" do not include \"{}\"", job.pool));
    }
    let (name, most) =
        spec.max_resources.iter().find(|(name, most)| job.resources.get(name) > **most)?;
    Some(format!(
        "job {} needs {name}={}, and team \"{team}\" has max_resources.{name} = {most}",
        job.id,
        job.resources.get(name)
    ))
}

fn quantity(millis: u128) -> Quantity {
    Quantity::from_millis(millis.try_into().unwrap_or(u64::MAX))
}
