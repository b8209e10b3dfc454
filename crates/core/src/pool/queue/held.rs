//! The queued jobs that are *held*: kept back by a limit of their own team. They leave the pool's line, so that they
//! delay no other team.
//!
//! Each limit of a team has its own line, so a team that has no GPUs left can still start jobs that need none. When a
//! limit eases, its jobs go back to the pool's line one at a time. None of this is stored, because a job is held at the
//! moment when it would otherwise get room.

use std::collections::{BTreeMap, BTreeSet};

use super::Position;
use crate::{Name, Period};

/// What holds a job back.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum TeamLimit {
    /// The team's settings have changed since the job was queued, and would always refuse it.
    Settings,
    Budget(Period),
    Resource(Name),
}

#[derive(Debug, Default)]
pub(crate) struct Held {
    teams: BTreeMap<Name, BTreeMap<TeamLimit, Line>>,
    limits: BTreeMap<Position, TeamLimit>,
    /// The teams whose limits may have eased.
    changed: BTreeSet<Name>,
}

/// The jobs that one limit of one team holds back. A line is never empty.
#[derive(Debug, Default)]
struct Line {
    jobs: BTreeSet<Position>,
    /// The last job to go back to the pool's line.
    sent: Option<Position>,
}

impl Line {
    /// The job that is next to go back to the pool's line. `None` while an earlier job that went back still
    /// `is_in_line`, because the jobs behind it then wait for the pool, and not for the team's limit.
    fn next(&self, is_in_line: impl Fn(Position) -> bool) -> Option<Position> {
        self.jobs
            .first()
            .copied()
            .filter(|first| !self.sent.is_some_and(|sent| sent < *first && is_in_line(sent)))
    }
}

impl Held {
    pub(crate) fn len(&self) -> usize {
        self.limits.len()
    }

    pub(super) fn contains(&self, position: Position) -> bool {
        self.limits.contains_key(&position)
    }

    pub(super) fn positions(&self) -> impl Iterator<Item = Position> {
        self.limits.keys().copied()
    }

    pub(super) fn of_team(&self, team: &Name) -> impl Iterator<Item = Position> {
        self.lines(team).flat_map(|(_, line)| line.jobs.iter().copied())
    }

    /// The jobs that are held by [`TeamLimit::Settings`].
    pub(crate) fn barred(&self) -> impl Iterator<Item = Position> {
        let lines = self.teams.values().filter_map(|lines| lines.get(&TeamLimit::Settings));
        lines.flat_map(|line| line.jobs.iter().copied())
    }

    /// The team's held job that is next to get this resource, once the team's quota allows it.
    pub(super) fn next_for(
        &self,
        team: &Name,
        resource: &Name,
        is_in_line: impl Fn(Position) -> bool,
    ) -> Option<Position> {
        self.teams.get(team)?.get(&TeamLimit::Resource(resource.clone()))?.next(is_in_line)
    }

    pub(crate) fn changed_team(&self) -> Option<&Name> {
        self.changed.first()
    }

    /// The next job at each of a team's limits.
    pub(super) fn next_of(
        &self,
        team: &Name,
        is_in_line: impl Fn(Position) -> bool,
    ) -> Vec<(TeamLimit, Position)> {
        let lines = self.lines(team).filter(|(limit, _)| **limit != TeamLimit::Settings);
        lines.filter_map(|(limit, line)| Some((limit.clone(), line.next(&is_in_line)?))).collect()
    }

    pub(crate) fn note_change(&mut self, team: &Name, has_changed: bool) {
        if has_changed && self.teams.contains_key(team) {
            self.changed.insert(team.clone());
        } else {
            self.changed.remove(team);
        }
    }

    pub(crate) fn note_change_to_all(&mut self) {
        self.changed = self.teams.keys().cloned().collect();
    }

    pub(super) fn insert(&mut self, team: &Name, position: Position, limit: TeamLimit) {
        self.remove(team, position, false);
        let line = self.teams.entry(team.clone()).or_default().entry(limit.clone()).or_default();
        line.jobs.insert(position);
        self.limits.insert(position, limit);
        self.note_change(team, true);
    }

    /// Removes a job, and returns whether it was held. `is_sent` says that the job goes back to the pool's line.
    pub(super) fn remove(&mut self, team: &Name, position: Position, is_sent: bool) -> bool {
        let Some((limit, lines)) = self.limits.remove(&position).zip(self.teams.get_mut(team))
        else {
            return false;
        };
        let line = lines.entry(limit.clone()).or_default();
        line.jobs.remove(&position);
        line.sent = is_sent.then_some(position).or(line.sent);
        if line.jobs.is_empty() {
            lines.remove(&limit);
        }
        if lines.is_empty() {
            self.teams.remove(team);
        }
        self.note_change(team, true);
        true
    }

    fn lines(&self, team: &Name) -> impl Iterator<Item = (&TeamLimit, &Line)> {
        self.teams.get(team).into_iter().flatten()
    }
}
