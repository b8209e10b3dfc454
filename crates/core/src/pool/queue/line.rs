//! The queue: the jobs that wait for the pool's limits to allow them a VM, in the order that they leave.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use super::demands::Demands;
use super::held::{Held, TeamLimit};
use super::passing::Passing;
use super::turns::TeamRotation;
use crate::inconsistent::{Checked, ensure};
use crate::pool::vms::Host;
use crate::{Job, Name, Resources, VmId};

/// A job's place in the queue: the highest priority comes first, and then the earliest arrival. That is the order
/// within a team. [`TeamRotation`] says which team is next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Position(Reverse<i32>, u64);

impl Position {
    pub(crate) fn of(job: &Job) -> Self {
        Self(Reverse(job.priority), job.serial)
    }

    /// The place of a job that arrives now.
    pub(crate) fn of_arrival(priority: i32) -> Self {
        Self(Reverse(priority), u64::MAX)
    }

    pub(crate) fn serial(self) -> u64 {
        self.1
    }

    pub(super) fn priority(self) -> Reverse<i32> {
        self.0
    }
}

#[derive(Debug, Default)]
pub(crate) struct Queue {
    /// The queued jobs that are neither parked nor held. This kind of set can also count the members before a given
    /// one.
    line: indexset::BTreeSet<Position>,
    /// The jobs of `line`, by team.
    rotation: TeamRotation,
    held: Held,
    /// How many queued jobs each team has, including parked and held jobs.
    lengths: BTreeMap<Name, u64>,
    /// The *parked* jobs: the limits would allow them no VM even in an empty pool, or they lack ports. They delay no
    /// other job.
    parked: BTreeSet<Position>,
    /// Jobs that were parked because a shared network had too few ports for them.
    short_of_ports: BTreeSet<Position>,
    /// The jobs of `line` and `parked`, by what they need.
    demands: Demands<Position>,
    /// The VMs that have changed, and so may have room for a queued job.
    gaps: BTreeSet<VmId>,
    /// The count of what has passed the first job, with that job's position. `None` while the line is empty.
    passing: Option<(Position, Passing)>,
}

impl Queue {
    pub(crate) fn len(&self) -> usize {
        self.line.len() + self.parked.len() + self.held.len()
    }

    pub(crate) fn len_of(&self, team: &Name) -> u64 {
        self.lengths.get(team).copied().unwrap_or(0)
    }

    pub(crate) fn held(&self) -> &Held {
        &self.held
    }

    pub(crate) fn held_mut(&mut self) -> &mut Held {
        &mut self.held
    }

    /// Whether a job that is ahead of this position waits for its team to have more of a resource.
    pub(crate) fn awaits(&self, team: &Name, resource: &Name, position: Position) -> bool {
        self.held
            .next_for(team, resource, |it| self.line.contains(&it))
            .is_some_and(|next| next < position)
    }

    /// The held jobs of a team that are next to go back in line, each with the limit that held it.
    pub(crate) fn next_held(&self, team: &Name) -> Vec<(TeamLimit, Position)> {
        self.held.next_of(team, |position| self.line.contains(&position))
    }

    /// The job that is next to leave. Parked and held jobs do not count.
    pub(crate) fn first(&self) -> Option<Position> {
        self.rotation.first()
    }

    /// The serials of all queued jobs in order, with the parked and the held ones last.
    pub(crate) fn serials(&self) -> impl Iterator<Item = u64> {
        self.line
            .iter()
            .chain(&self.parked)
            .copied()
            .chain(self.held.positions())
            .map(Position::serial)
    }

    /// Like [`Queue::serials`] for one team, except that the parked jobs of every team are included.
    pub(crate) fn serials_of(&self, team: &Name) -> impl Iterator<Item = u64> {
        let own = self.rotation.line_of(team).chain(self.held.of_team(team));
        own.chain(self.parked.iter().copied()).map(Position::serial)
    }

    /// Whether a job goes ahead of the first in the queue, if it gets room now.
    pub(crate) fn is_passed_by(&self, job: &Job) -> bool {
        let position = Position::of(job);
        self.first().is_some_and(|first| {
            first != position && (first < position || self.line.contains(&position))
        })
    }

    /// The rank of this position in the line, counting from 1, and the length of the line including that position.
    pub(super) fn place_of(&self, position: Position) -> (u64, u64) {
        let length = self.line.len() + usize::from(!self.line.contains(&position));
        let is_last = self.line.last().is_none_or(|last| *last < position);
        (if is_last { length } else { self.line.rank(&position) + 1 } as u64, length as u64)
    }

    /// Whether a job at this position would go ahead of the first in the queue, if it got room now.
    pub(crate) fn would_pass(&self, position: Position) -> bool {
        self.first().is_some_and(|first| first < position)
    }

    /// The first queued job that fits in `free` and that `suits` accepts.
    pub(super) fn find(
        &self,
        free: &Resources,
        suits: impl Fn(Position) -> bool,
    ) -> Option<Position> {
        self.demands.find(free, suits)
    }

    pub(super) fn passing(&self) -> Option<&Passing> {
        self.passing.as_ref().map(|(_, passing)| passing)
    }

    pub(crate) fn passing_mut(&mut self) -> Option<&mut Passing> {
        self.passing.as_mut().map(|(_, passing)| passing)
    }

    /// Adds a job. It is parked if the limits would never allow it a VM.
    pub(crate) fn push(&mut self, job: &Job, is_parked: bool) {
        *self.lengths.entry(job.spec.team().clone()).or_default() += 1;
        self.demands.insert(Position::of(job), &job.spec);
        self.park(job, is_parked);
    }

    /// Parks a queued job, or puts it in line if `is_parked` is false. A job that is held stays held.
    pub(crate) fn park(&mut self, job: &Job, is_parked: bool) {
        let (team, position) = (job.spec.team(), Position::of(job));
        if self.held.contains(position) {
            return;
        }
        self.short_of_ports.remove(&position);
        if is_parked {
            self.line.remove(&position);
            self.rotation.remove(team, position, false);
            self.held.note_change(team, true);
            self.parked.insert(position);
        } else {
            self.parked.remove(&position);
            self.line.insert(position);
            self.rotation.insert(team, position);
        }
    }

    /// Sets a queued job aside until one of its team's limits has eased.
    pub(crate) fn hold(&mut self, job: &Job, limit: TeamLimit) {
        self.leave_line(job, false);
        self.held.insert(job.spec.team(), Position::of(job), limit);
    }

    pub(crate) fn unhold(&mut self, job: &Job, is_parked: bool) {
        self.held.remove(job.spec.team(), Position::of(job), true);
        self.demands.insert(Position::of(job), &job.spec);
        self.park(job, is_parked);
    }

    /// Parks a job until ports are freed, so that it holds up no job that needs none.
    pub(crate) fn park_for_ports(&mut self, job: &Job) {
        self.park(job, true);
        self.short_of_ports.insert(Position::of(job));
    }

    pub(crate) fn first_short_of_ports(&self) -> Option<Position> {
        self.short_of_ports.first().copied()
    }

    /// Removes a job from the queue. `has_room` is true if the job leaves for a VM, and false if it does not.
    pub(crate) fn remove(&mut self, job: &Job, has_room: bool) -> Checked {
        let team = job.spec.team();
        let was_queued =
            self.leave_line(job, has_room) || self.held.remove(team, Position::of(job), false);
        ensure!(was_queued, "job {} is not in the queue", job.spec.id);
        self.lengths.entry(team.clone()).and_modify(|length| *length -= 1);
        Ok(())
    }

    /// Takes a job out of the line or the parked jobs, and returns whether it was in either.
    fn leave_line(&mut self, job: &Job, has_room: bool) -> bool {
        let position = Position::of(job);
        self.short_of_ports.remove(&position);
        self.rotation.remove(job.spec.team(), position, has_room);
        self.demands.remove(position, &job.spec);
        self.line.remove(&position) || self.parked.remove(&position)
    }

    /// Tells the index of demands the most that any VM has of each resource.
    pub(crate) fn allow_for(&mut self, largest: &[(Name, u64)]) {
        self.demands.allow_for(largest);
    }

    /// Notes that a VM has changed, so that it may have room for a queued job.
    pub(crate) fn note_change(&mut self, host: &Host) {
        if self.len() > 0 && host.takes_jobs() {
            self.gaps.insert(host.vm().id);
        }
    }

    /// Takes the next VM that [`Queue::note_change`] has noted.
    pub(crate) fn next_gap(&mut self) -> Option<VmId> {
        self.gaps.pop_first()
    }

    /// Starts a new count of passing jobs if the job that the count protects has left the line, or if `anew` is set. A
    /// count continues even if jobs of a higher priority have come ahead of that job.
    ///
    /// Returns the count that has ended. `spare_rate` is what is left of `max_price` just now.
    pub(crate) fn review_passing(&mut self, anew: bool, spare_rate: u128) -> Option<Passing> {
        let ended = self.passing.take_if(|(position, _)| anew || !self.line.contains(position));
        if self.passing.is_none() {
            self.passing = self.first().map(|first| (first, Passing::new(spare_rate)));
        }
        ended.map(|(_, passing)| passing)
    }

    /// Checks that the queue has exactly these jobs.
    pub(crate) fn verify(&self, queued: &[Job]) -> Checked {
        let has = |it: Position| {
            self.line.contains(&it) || self.parked.contains(&it) || self.held.contains(it)
        };
        let is_whole = queued.len() == self.len() && queued.iter().map(Position::of).all(has);
        ensure!(is_whole, "the queue and its jobs do not match");
        let is_first = self.first().map_or(self.line.is_empty(), |it| self.line.contains(&it));
        ensure!(
            is_first && self.lengths.values().sum::<u64>() == self.len() as u64,
            "the teams' turns are wrong"
        );
        Ok(())
    }
}
