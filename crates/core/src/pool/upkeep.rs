//! What a pool does unasked: it drains old VMs, fills freed room, serves its queue and closes empty VMs.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::filing::{Review, Stock};
use super::opening::Offer;
use super::{Choice, Host, Pool};
use crate::{JobId, JobSpec, Launch, Timestamp, Vm, VmId, VmType};

/// One in this many open VMs drains at a time for being outdated.
const REPLACED_AT_ONCE: u64 = 10;

pub(crate) enum Chore {
    Drain(VmId, &'static str),
    /// The waiting job with this serial goes to this ready VM.
    Move(u64, VmId),
    /// The job with this serial leaves the queue.
    Dequeue(u64, Choice),
    /// These empty VMs close for the first job in the queue.
    GiveWay(Vec<VmId>, JobId),
    /// Each of this VM's jobs, by serial, is asked to move to the VM beside it.
    Vacate(VmId, Vec<(u64, VmId)>),
    /// The job with this serial gets a place off its draining VM.
    Evacuate(u64, Choice),
    /// That place is ready.
    Ask(u64),
    CallOff(u64, &'static str),
    Close(VmId),
    /// Open a VM as headroom for jobs like this one.
    Open(Offer, Box<JobSpec>),
}

impl Pool {
    /// The caller carries each chore out and asks again, until there is none.
    pub(crate) fn next_chore(&mut self, now: Timestamp) -> Option<Chore> {
        if let Some(vm) = self.next_too_old(now) {
            return Some(Chore::Drain(vm, "it reached max_vm_age"));
        }
        if let Some(chore) = self.next_for_moves(now) {
            return Some(chore);
        }
        if let Some((job, vm)) = self.next_move(now) {
            return Some(Chore::Move(job, vm));
        }
        if let Some(chore) = self.next_from_queue(now) {
            return Some(chore);
        }
        let wanted = self.slots_wanted(now);
        if let Some(chore) = self.next_of_round(wanted, now) {
            return Some(chore);
        }
        self.look_at_headroom(now);
        let mut least = BTreeMap::new();
        while let Some(id) = self.next_review(wanted, now) {
            let host = &self.hosts[&id];
            let is_needed = self.is_needed(host, wanted);
            if is_needed && self.is_costly(host, wanted, &mut least, now) != host.costly {
                self.hosts.get_mut(&id)?.costly ^= true;
                self.refile(id)?;
                continue;
            }
            let review = match is_needed {
                true => Review::Kept(host.filed.stock),
                false => Review::At(self.closing_time(host, now)),
            };
            if review <= Review::At(now) {
                return Some(Chore::Close(id));
            }
            let was = self.hosts.get_mut(&id)?.filed.review.replace(review)?;
            self.reviews.remove(&(was, id));
            self.reviews.insert((review, id));
        }
        self.more_headroom(wanted, now).or_else(|| {
            let vm = self.next_outdated(wanted, now)?;
            Some(Chore::Drain(vm, "it was launched with other settings"))
        })
    }

    /// When there will next be a chore, if no command comes first.
    pub(crate) fn next_deadline(&self, now: Timestamp) -> Option<Timestamp> {
        let review = self.reviews.first().and_then(|(review, _)| match review {
            Review::At(at) => Some(*at),
            Review::Kept(_) => None,
        });
        let headroom = self.headroom_deadline(now);
        let replan = Some(self.replan_at.max(now))
            .filter(|at| *at < Timestamp::MAX && !self.sets.blocked.is_empty());
        let first = |set: &BTreeSet<(Timestamp, VmId)>| set.first().map(|(at, _)| now.max(*at));
        let moves = self.moves_deadline(now);
        let all = [first(&self.ages), first(&self.roomy), review, headroom, replan, moves];
        all.iter().flatten().min().copied()
    }

    /// Lists a VM under the two moments of its old age: a boot before its end, when it stops counting
    /// as headroom so that its replacement is ready in time, and the end itself.
    pub(super) fn track_age(&mut self, vm: &Vm) {
        let Some(age) = self.spec().max_vm_age else { return };
        for age in [age - self.spec().launching.boot_time.min(age / 2), age] {
            let key = (vm.opened + age, vm.id);
            let _ = if vm.takes_jobs() { self.ages.insert(key) } else { self.ages.remove(&key) };
        }
    }

    fn next_too_old(&mut self, now: Timestamp) -> Option<VmId> {
        loop {
            let &(_, id) = self.ages.first().filter(|(at, _)| *at <= now)?;
            if self.hosts[&id].vm().opened + self.spec().max_vm_age? <= now {
                return Some(id);
            }
            self.ages.pop_first();
            self.edit(id, |host| {
                host.ageing = true;
                Some(())
            })?;
        }
    }

    /// Whether the pool drains VMs like this one. A new price does not make a VM outdated.
    pub(super) fn is_outdated(&self, vm: &Vm) -> bool {
        let spec = self.spec();
        let is_own = |new: &VmType| {
            VmType { price: new.price, billing: new.billing, ..(*vm.vm_type).clone() } == *new
        };
        let zones = &spec.launching.zones;
        let launched_otherwise = vm.attempt.as_ref().is_some_and(|attempt| {
            vm.settings != spec.launching.settings
                || !(zones.is_empty() || zones.contains(&attempt.zone))
        });
        spec.drain_outdated
            && vm.launch != Launch::Pending
            && (launched_otherwise || !spec.vm_types.iter().any(|new| is_own(new)))
    }

    /// The rollout waits for the new headroom, and stops while no new VM will start.
    fn next_outdated(&self, wanted: u128, now: Timestamp) -> Option<VmId> {
        let oldest = *self.sets.outdated.first()?;
        let (open, types) = (self.record.ledger.open_vms, &self.spec().vm_types);
        let mut doubts = types.iter().flat_map(|vm_type| self.doubts_of(vm_type));
        let all_fail = doubts.all(|doubt| doubt.is_some_and(|doubt| doubt.until > now));
        // If it is short and nothing is on its way, a limit is in the way, and an old VM must go first.
        let under_way = self.stock(Stock::Booting) > 0 || !self.sets.stopping.is_empty();
        let waits = self.stock(Stock::Ready) < wanted && under_way;
        if all_fail || waits || self.sets.replacing.len() as u64 >= open.div_ceil(REPLACED_AT_ONCE)
        {
            return None;
        }
        self.newest_kept(Stock::Retiring).filter(|id| self.hosts[id].outdated).or(Some(oldest))
    }

    /// An empty VM that is due, or else one kept as headroom that is no longer needed.
    fn next_review(&self, wanted: u128, now: Timestamp) -> Option<VmId> {
        let &(review, first) = self.reviews.first()?;
        if review <= Review::At(now) {
            return Some(first);
        }
        let kept =
            [Stock::Booting, Stock::Retiring, Stock::Ready].map(|stock| self.newest_kept(stock));
        kept.into_iter().flatten().find(|id| !self.is_needed(&self.hosts[id], wanted))
    }

    /// The first moment from `now` at which the idle time-out has passed and little paid time is left.
    pub(super) fn closing_time(&self, host: &Host, now: Timestamp) -> Timestamp {
        let (vm, spec) = (host.vm(), self.spec());
        let unlaunched = vm.launch == Launch::Pending && spec.launching.boot_time > Duration::ZERO;
        if vm.draining || host.outdated || unlaunched {
            return now;
        }
        let idle = now.max(host.record.idle_since + spec.idle_timeout).max(host.reserved_until);
        let Some(from) = vm.billed_from() else { return idle };
        let paid = vm.vm_type.billing.paid(idle - from);
        idle.max(from + paid.saturating_sub(spec.close_margin))
    }
}
