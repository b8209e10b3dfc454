//! Whose turn it is. Among equal priorities, the team whose first job left the queue longest ago comes first.
//!
//! The jobs with no team count as one team. None of this is stored, so after a restart the turns begin anew.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use super::Position;
use crate::Name;

#[derive(Debug, Default)]
pub(super) struct Turns {
    teams: BTreeMap<Name, Team>,
    /// The first job of each team, after its priority and its team's last turn.
    firsts: BTreeSet<(Reverse<i32>, u64, Position)>,
    /// The number of the latest turn.
    latest: u64,
}

#[derive(Debug, Default)]
struct Team {
    line: BTreeSet<Position>,
    /// This is kept while its line is empty too. Otherwise a team that queues one job at a time would always be next.
    last_turn: u64,
}

impl Turns {
    pub(super) fn first(&self) -> Option<Position> {
        self.firsts.first().map(|(.., position)| *position)
    }

    pub(super) fn line_of(&self, team: &Name) -> impl Iterator<Item = Position> {
        self.teams.get(team).into_iter().flat_map(|team| team.line.iter().copied())
    }

    pub(super) fn insert(&mut self, team: &Name, position: Position) {
        self.change(team, |team| _ = team.line.insert(position));
    }

    /// If the job `has_room`, that was its team's turn. A small job that only fills a gap takes no turn from a larger one ahead of it.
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
