//! What the passing of time asks of a pool: draining old VMs, closing empty ones, keeping headroom.

use std::sync::Arc;

use super::{Host, Pool};
use crate::{JobSpec, Timestamp, VmId, VmType};

pub(crate) enum Chore {
    Drain(VmId),
    Close(VmId),
    /// Open a VM of this type, as headroom for jobs like this one.
    Open(Arc<VmType>, Box<JobSpec>),
}

impl Pool {
    /// The caller carries each chore out and asks again, until there is none.
    pub(crate) fn next_chore(&mut self, now: Timestamp) -> Option<Chore> {
        if let Some(&(_, vm)) = self.ageing.first().filter(|(at, _)| *at <= now) {
            return Some(Chore::Drain(vm));
        }
        let wanted = self.slots_wanted(now);
        while let Some(id) = self.next_review(wanted, now) {
            let host = &self.hosts[&id];
            let at = match self.is_needed(host, wanted) {
                true => Timestamp::MAX,
                false => self.closing_time(host, now),
            };
            if at <= now {
                return Some(Chore::Close(id));
            }
            let was = self.hosts.get_mut(&id)?.filed.review.replace(at)?;
            self.reviews.remove(&(was, id));
            self.reviews.insert((at, id));
        }
        if self.slots >= wanted {
            return None;
        }
        let job = self.spec().headroom.as_ref()?.job();
        // At a limit, headroom waits: the end of a VM brings another round of chores.
        Some(Chore::Open(self.type_to_open(&job, now).ok()?, Box::new(job)))
    }

    /// When there will next be a chore, if no command comes first.
    pub(crate) fn next_deadline(&self, now: Timestamp) -> Option<Timestamp> {
        let first = |set: &std::collections::BTreeSet<(Timestamp, VmId)>| set.first().map(|e| e.0);
        let review = first(&self.reviews).filter(|at| *at != Timestamp::MAX);
        let cooling = self.headroom_ends().filter(|at| *at > now);
        [first(&self.ageing), review, cooling].into_iter().flatten().min()
    }

    /// An empty VM that is due, or else the newest one kept as headroom if it is no longer needed.
    fn next_review(&self, wanted: u128, now: Timestamp) -> Option<VmId> {
        let (&(first_at, first), &(last_at, last)) = (self.reviews.first()?, self.reviews.last()?);
        if first_at <= now {
            return Some(first);
        }
        (last_at == Timestamp::MAX && !self.is_needed(&self.hosts[&last], wanted)).then_some(last)
    }

    fn is_needed(&self, host: &Host, wanted: u128) -> bool {
        host.filed.slots > 0 && self.slots - u128::from(host.filed.slots) < wanted
    }

    fn slots_wanted(&self, now: Timestamp) -> u128 {
        let cold = self.record.shut_down || self.headroom_ends().is_some_and(|at| at <= now);
        self.spec().headroom.as_ref().filter(|_| !cold).map_or(0, |headroom| headroom.jobs.into())
    }

    fn headroom_ends(&self) -> Option<Timestamp> {
        let idle_after = self.spec().headroom.as_ref()?.idle_after?;
        self.jobs.is_empty().then(|| self.record.idle_since + idle_after)
    }

    /// The first moment from `now` at which the idle time-out has passed and little paid time is left.
    fn closing_time(&self, host: &Host, now: Timestamp) -> Timestamp {
        let (vm, spec) = (host.vm(), self.spec());
        if vm.draining {
            return now;
        }
        let idle = now.max(host.record.idle_since + spec.idle_timeout);
        let Some(from) = vm.billed_from() else { return idle };
        let paid = vm.vm_type.billing.paid(idle - from);
        idle.max(from + paid.saturating_sub(spec.close_margin))
    }
}
