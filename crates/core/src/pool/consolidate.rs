//! Which jobs to ask to move: those on draining VMs, and those that keep a VM open for little.
//!
//! It looks in *rounds*, at ticks, so that Place and Release never pay for the search.

use std::cmp::Reverse;
use std::ops::Bound::{Excluded, Unbounded};
use std::ops::ControlFlow;

use super::filing::Stock;
use super::shelf::Tier;
use super::{Choice, Chore, Host, Pool, Try};
use crate::{Job, Marks, Timestamp, VmId};

/// A round ends after this many VMs whose jobs have nowhere to go, or after this many looks in all.
const MISSES: u32 = 16;
const LOOKS: u32 = 1024;
/// VMs with room that are passed over for one job, before it is taken to have none.
const TARGETS: u32 = 64;

#[derive(Debug, Default)]
pub(super) struct Round {
    /// When the next may begin.
    next: Timestamp,
    /// Zero unless one is under way.
    looks_left: u32,
    misses_left: u32,
    /// The last draining VM that was looked at, and the last candidate. The first carries over to the
    /// next round, so that VMs whose jobs are stuck hide no others.
    drained: Option<VmId>,
    candidate: Option<(usize, Reverse<VmId>)>,
}

impl Pool {
    pub(super) fn next_round(&self) -> Option<Timestamp> {
        let can_pay = |(jobs, _): &(usize, _)| self.can_pay_for(*jobs);
        let has_work =
            !self.sets.to_evacuate.is_empty() || self.moves.candidates.first().is_some_and(can_pay);
        (has_work && !self.record.shut_down).then_some(self.moves.round.next)
    }

    pub(crate) fn begin_round(&mut self, now: Timestamp) {
        if self.next_round().is_some_and(|at| at <= now) {
            let (next, drained) =
                (now + self.spec().consolidation.interval, self.moves.round.drained);
            self.moves.round =
                Round { next, looks_left: LOOKS, misses_left: MISSES, drained, candidate: None };
        }
    }

    /// `wanted` is the headroom, in slots.
    pub(super) fn next_of_round(&mut self, wanted: u128, now: Timestamp) -> Option<Chore> {
        while self.moves.round.looks_left > 0 && self.moves.round.misses_left > 0 {
            self.moves.round.looks_left -= 1;
            let Round { drained, candidate, .. } = self.moves.round;
            let rest =
                self.sets.to_evacuate.range((drained.map_or(Unbounded, Excluded), Unbounded));
            if let Some(&vm) = rest.into_iter().next().filter(|_| candidate.is_none()) {
                match self.evacuation(vm, now) {
                    Some(chore) => return Some(chore),
                    None => self.moves.round.drained = Some(vm),
                }
                continue;
            }
            self.moves.round.drained = None;
            // Jobs that wait come first for any room.
            let is_calm = self.is_calm();
            let mut rest =
                self.moves.candidates.range((candidate.map_or(Unbounded, Excluded), Unbounded));
            let Some(&(jobs, Reverse(vm))) =
                rest.next().filter(|(jobs, _)| is_calm && self.can_pay_for(*jobs))
            else {
                break;
            };
            self.moves.round.candidate = Some((jobs, Reverse(vm)));
            if self.is_worth_emptying(&self.hosts[&vm], now) {
                match self.places_for(vm, wanted, now) {
                    Some(places) => return Some(Chore::Vacate(vm, places)),
                    None => self.moves.round.misses_left -= 1,
                }
            }
        }
        self.moves.round.looks_left = 0;
        None
    }

    fn can_pay_for(&self, moves: usize) -> bool {
        // The credit is a sum of hundredths, and may fall just short of a whole number.
        self.spec().consolidation.moves_per_100_jobs > 0.0
            && self.record.move_credit + 1e-6 >= moves as f64
    }

    /// A place for one of a draining VM's jobs, as for a new job, but only on a VM that is likely to start.
    fn evacuation(&mut self, vm: VmId, now: Timestamp) -> Option<Chore> {
        let host = Some(&self.hosts[&vm]).filter(|host| host.left_alone_until <= now)?;
        let stays =
            |job: &Job| job.marks.has(Marks::MOVABLE) && !self.moves.all.contains_key(&job.serial);
        let jobs: Vec<_> = host
            .jobs
            .iter()
            .map(|serial| self.jobs.whole(*serial))
            .filter(stays)
            .take(MISSES as usize)
            .collect();
        // A sound offering comes first. With none, it probes one whose back-off has ended.
        let mut tries = jobs.iter().flat_map(|job| [(job, Try::Again), (job, Try::First)]);
        tries.find_map(|(job, turn)| {
            let choice = self.choose(&job.spec, job.forecast, turn, now).ok()?;
            let is_saved = matches!(&choice, Choice::Existing(vm) if self.hosts[vm].is_saved());
            (self.is_good(&choice) && !is_saved).then_some(Chore::Evacuate(job.serial, choice))
        })
    }

    /// Whether a move now would end its bill sooner than doing nothing, or moving later, would.
    fn is_worth_emptying(&self, host: &Host, now: Timestamp) -> bool {
        let (spec, vm) = (self.spec(), host.vm());
        let Some(from) = vm.billed_from().filter(|_| host.left_alone_until <= now) else {
            return false;
        };
        let paid_until =
            |empty: Timestamp| from + vm.vm_type.billing.paid(empty + spec.idle_timeout - from);
        let moved = now + spec.consolidation.timeout;
        // Time that is paid for is best spent waiting, since the jobs may end by themselves.
        let is_last_chance =
            paid_until(moved + spec.close_margin + 2 * spec.consolidation.interval)
                > paid_until(moved);
        is_last_chance
            && self.expected_end(host, now).is_none_or(|end| paid_until(end) > paid_until(moved))
    }

    /// Of its last job. `None` if any has no hint, or has outlived it.
    fn expected_end(&self, host: &Host, now: Timestamp) -> Option<Timestamp> {
        host.jobs
            .iter()
            .try_fold(now, |last, serial| Some(last.max(end_of(&self.jobs.whole(*serial), now)?)))
    }

    /// A VM for each job, largest first, if all have one and that pays. Each takes its room on trial, and
    /// all is given back.
    fn places_for(&mut self, from: VmId, wanted: u128, now: Timestamp) -> Option<Vec<(u64, VmId)>> {
        let host = &self.hosts[&from];
        let mut jobs: Vec<_> = host.jobs.iter().map(|serial| self.jobs.whole(*serial)).collect();
        jobs.sort_by(|a, b| {
            host.room
                .shape
                .share(&b.spec.resources)
                .total_cmp(&host.room.shape.share(&a.spec.resources))
        });
        let mut tried = Vec::new();
        for job in &jobs {
            let Some(vm) = self.target_for(job, now) else { break };
            let there = Job {
                vm,
                devices: self.hosts[&vm].room.pick_devices(&job.spec.resources),
                ..job.clone()
            };
            self.edit(vm, |host| host.occupy(&there))?;
            tried.push(there);
        }
        // If the VM would only be kept as headroom, or be replaced for it, nothing is saved.
        let own = &self.hosts[&from].filed;
        let own_slots = if own.stock == Stock::Ready { own.slots.into() } else { 0 };
        let closes = tried.len() == jobs.len() && self.stock(Stock::Ready) - own_slots >= wanted;
        for there in &tried {
            self.edit(there.vm, |host| host.free(there))?;
        }
        closes.then(|| tried.iter().map(|there| (there.serial, there.vm)).collect())
    }

    /// The first ready VM with room that holds other jobs, and that the job would not keep open at a loss.
    fn target_for(&mut self, job: &Job, now: Timestamp) -> Option<VmId> {
        let (mut found, price) = (None, self.hosts[&job.vm].vm().vm_type.price);
        self.index_vms();
        let (hosts, jobs, rates) =
            (&self.hosts, &self.jobs, self.rates(&job.spec, Try::Again, now));
        let suits = |host: &Host| {
            let outlasts_job = || {
                let ends = host.jobs.iter().map(|serial| end_of(&jobs.whole(*serial), now));
                end_of(job, now).is_some_and(|own| ends.flatten().any(|end| end >= own))
            };
            // With nothing known, the job is as likely as any other there to be the last.
            let is_busy = || {
                let has_no_end =
                    host.jobs.iter().any(|serial| end_of(&jobs.whole(*serial), now).is_none());
                let each = host.vm().vm_type.price.as_f64() / (host.jobs.len() + 1) as f64;
                host.room.fullness() >= 0.5 && has_no_end && each <= price.as_f64()
            };
            host.vm().id != job.vm
                && !host.jobs.is_empty()
                && !rates.shuns(host)
                && job.spec.group().is_none_or(|group| host.admits(group))
                && (host.vm().vm_type.price <= price || is_busy() || outlasts_job())
        };
        for shelf in &mut self.shelves {
            let Some(need) = shelf.need(&job.spec, &*self.policy) else { continue };
            let mut left = TARGETS;
            shelf.index.search(&need, |key| {
                left -= 1;
                let is_found = key.tier == Tier::Ready
                    && hosts[&key.vm].vm().runs_new_jobs()
                    && suits(&hosts[&key.vm]);
                if is_found && found.is_none_or(|best| key < best) {
                    found = Some(key);
                }
                if is_found || left == 0 {
                    ControlFlow::Break(())
                } else {
                    ControlFlow::Continue(())
                }
            });
        }
        found.map(|key| key.vm)
    }
}

/// `None` if nothing is known, or it is overdue.
fn end_of(job: &Job, now: Timestamp) -> Option<Timestamp> {
    let hinted = job
        .spec
        .expected_duration
        .filter(|_| !job.marks.has(Marks::QUEUED))
        .map(|span| job.created + span);
    hinted.or(job.forecast.map(|forecast| forecast.end)).filter(|end| *end > now)
}
