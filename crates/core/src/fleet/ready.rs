//! Jobs that must run at once, and jobs that may go to any of several pools.

use super::Fleet;
use crate::pool::launch::opening::{self, Budget};
use crate::pool::queue::limits::check_length;
use crate::pool::upkeep::room_for;
use crate::pool::{Choice, Try, placement};
use crate::{JobSpec, Name, Reason, Refusal, Terms, Timestamp, VmId, limits};

/// What a pool can do for a job. The best answer sorts first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Answer {
    Room,
    /// The pool would try a VM that may well not start.
    DoubtfulRoom,
    /// The pool refuses a job that must run at once, but can open room for the next try.
    RoomLater,
    Queue,
    NotNow,
    ShutDown,
    Never,
}

impl Fleet {
    /// Chooses which of `pools`, given in order of preference, a job should be sent to. This changes nothing.
    ///
    /// The choice is the first pool that has room or can open some. Failing that, it is the first in which the job
    /// could queue, or else the one whose refusal is most useful, such as a limit rather than a job that never fits. A
    /// request that was placed before gets that job's pool.
    pub fn choose_pool(
        &self,
        spec: &JobSpec,
        pools: &[Name],
        terms: Terms,
        now: Timestamp,
    ) -> Result<Name, Refusal> {
        if pools.len() > limits::POOLS || pools.iter().any(|name| name.is_empty()) {
            let rule = format!("pools must have 1 to {} names, and no empty one", limits::POOLS);
            return Err(Reason::InvalidField.refuse(rule));
        }
        let mut answers = Vec::new();
        for name in pools {
            let mut spec = JobSpec { pool: name.clone(), ..spec.clone() };
            answers.push((self.admit(&mut spec, terms)?, spec));
        }
        let earlier = self.history.placed_by(spec).map(|job| job.spec.pool.clone());
        let earlier = earlier.or_else(|| self.live_job(&spec.id).map(|job| job.spec.pool));
        if let Some(pool) = earlier.filter(|pool| pools.contains(pool)) {
            return Ok(pool);
        }
        let best =
            answers.into_iter().min_by_key(|(pool, spec)| self.answer(*pool, spec, terms, now));
        Ok(best.map_or_else(|| spec.pool.clone(), |(_, spec)| spec.pool))
    }

    fn answer(&self, pool: usize, spec: &JobSpec, terms: Terms, now: Timestamp) -> Answer {
        let pool = &self.view(pool, now);
        let can_open = || {
            !room_for(pool, spec, 1).0.is_empty()
                || !pool.has_jobs_at_limit()
                    && opening::offer(pool, spec, Try::First, Budget::default()).is_ok()
        };
        match placement::choose_on_terms(pool, spec, terms, pool.forecast(spec)) {
            Ok(Choice::GiveWay(..)) => Answer::Room,
            Ok(choice) if placement::is_good(pool, &choice) => Answer::Room,
            Ok(_) => Answer::DoubtfulRoom,
            Err(refusal) => match refusal.reason {
                Reason::NoReadyRoom if can_open() => Answer::RoomLater,
                _ if refusal.is_at_limit() && terms.queue && check_length(pool, spec).is_ok() => {
                    Answer::Queue
                }
                _ if refusal.is_at_limit() => Answer::NotNow,
                Reason::NoReadyRoom => Answer::NotNow,
                Reason::PoolShutDown => Answer::ShutDown,
                _ => Answer::Never,
            },
        }
    }

    /// The ready VM that the pool's policy would give a job, among the VMs that `suits` accepts. `suits` is given each
    /// VM's id and its number of jobs.
    #[doc(hidden)]
    pub fn ready_room(
        &self,
        spec: &JobSpec,
        now: Timestamp,
        suits: impl Fn(VmId, usize) -> bool,
    ) -> Option<VmId> {
        let pool = self.view(self.pool_named(&spec.pool)?, now);
        placement::ready_room(&pool, spec, &|host| suits(host.vm().id, host.jobs().len()))
    }

    /// Counts a refused job as demand, so that its caller finds room if it keeps trying.
    pub(super) fn open_for_next_try(&mut self, pool: usize, spec: &JobSpec, now: Timestamp) {
        let count = self.pools[pool].turned_away_mut().note(spec, now);
        let (mut kept, offer) = room_for(&self.view(pool, now), spec, count);
        kept.extend(offer.map(|offer| self.open_vm(pool, offer, spec, now)));
        kept.into_iter().for_each(|vm| self.pools[pool].turned_away_mut().keep(vm, now));
        self.do_chores(pool, now);
    }
}
