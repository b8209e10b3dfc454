//! Takes teams in rotation. Among jobs of equal priority, the team whose first job left the queue longest ago is next.
//!
//! The jobs with no team count as one team. None of this is stored, so a restart resets the rotation.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use super::Position;
use crate::Name;

#[derive(Debug, Default)]
pub(super) struct TeamRotation {
    teams: BTreeMap<Name, Team>,
    /// The first job of each team, sorted by its priority and then by its team's last turn.
    firsts: BTreeSet<(Reverse<i32>, u64, Position)>,
    /// The number of the latest turn.
    latest: u64,
}

#[derive(Debug, Default)]
struct Team {
    line: BTreeSet<Position>,
    /// The number of the turn at which the team's first job last got room. This is kept even while the team's line is
    /// empty, because otherwise a team that queues one job at a time would always be next.
    last_turn: u64,
}

impl TeamRotation {
    pub(super) fn first(&self) -> Option<Position> {
        self.firsts.first().map(|(.., position)| *position)
    }

    pub(super) fn line_of(&self, team: &Name) -> impl Iterator<Item = Position> {
        self.teams.get(team).into_iter().flat_map(|team| team.line.iter().copied())
    }

    pub(super) fn insert(&mut self, team: &Name, position: Position) {
        self.change(team, |team| _ = team.line.insert(position));
    }

    /// Removes a job. If it was its team's first job and `has_room`, the team has had its turn. So a small job that
    /// only fills a gap does not use up the turn of a larger job ahead of it.
    pub(super) fn remove(&mut self, team: &Name, position: Position, has_room: bool) {
        self.latest += 1;
        let turn = self.latest;
        self.change(team, |team| {
            if has_room && team.line.first() == Some(&position) {
                team.last_turn = turn;
            }
            team.line.remove(&position);
        });
    }

    fn change(&mut self, team: &Name, change: impl FnOnce(&mut Team)) {
        let first = |team: &Team| team.line.first().map(|it| (it.priority(), team.last_turn, *it));
        let team = self.teams.entry(team.clone()).or_default();
        first(team).map(|old| self.firsts.remove(&old));
        change(team);
        self.firsts.extend(first(team));
    }
}
