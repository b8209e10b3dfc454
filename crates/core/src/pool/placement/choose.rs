//! The one path by which every job gets its VM: an open VM that the policy picks, or else a new one.

use crate::pool::launch::opening::{self, Budget};
use crate::pool::queue::{Position, limits, why};
use crate::pool::types::expensive::overpriced_room;
use crate::pool::vms::{Host, Search};
use crate::pool::{Choice, Prospect, Try, View};
use crate::{Clearance, Forecast, JobSpec, Reason, Refusal, TypeRule, VmId};

/// Chooses where the job should go. This ignores the queue, so the caller must respect the claims of queued jobs.
pub(crate) fn choose(
    pool: &View,
    job: &JobSpec,
    forecast: Option<Forecast>,
    attempt: Try,
) -> Result<Choice, Refusal> {
    if pool.activity.is_shut_down() {
        let name = &pool.spec.name;
        return Err(Reason::PoolShutDown
            .refuse(format!("pool \"{name}\" is shut down; resume it to place jobs")));
    }
    let search = Search { vms: pool.vms, job, forecast, now: pool.now, avoids: None };
    let Some(vm) = search.choose(|host| !host.vm().is_doubtful()) else {
        return opening::new_vm(pool, job, attempt);
    };
    let better = match pool.vms[vm].vm().is_doubtful() {
        true => likelier_than(pool, vm, job),
        false => cheaper_than(pool, vm, search, attempt),
    };
    Ok(better.unwrap_or(Choice::Existing(vm)))
}

/// Chooses where a job that has just arrived should go. If jobs are queued ahead of it, it may only take room that will
/// not starve the first queued job.
pub(crate) fn choose_for_arrival(
    pool: &View,
    job: &JobSpec,
    priority: i32,
    forecast: Option<Forecast>,
) -> Result<Choice, Refusal> {
    if !pool.queue.would_pass(Position::of_arrival(priority)) {
        return choose(pool, job, forecast, Try::First);
    }
    let search = Search { vms: pool.vms, job, forecast, now: pool.now, avoids: None };
    let found = search.choose(limits::takes_passing_jobs);
    if let Some(vm) = found.filter(|vm| limits::takes_passing_jobs(&pool.vms[*vm])) {
        return Ok(Choice::Existing(vm));
    }
    let most = limits::price_for_passing(pool);
    let reason = match opening::offer(pool, job, Try::First, Budget::at_most(most.unwrap_or(0))) {
        Ok(offer) if most.is_some() && offer.prospect == Prospect::Good => {
            return Ok(Choice::Open(offer));
        }
        Err(refusal) if !refusal.is_at_limit() => return Err(refusal),
        Err(refusal) => refusal.reason,
        Ok(_) if pool.spec.max_price.is_some() => Reason::PriceLimit,
        Ok(_) => Reason::VmLimit,
    };
    let (name, id) = (&pool.spec.name, &job.id);
    let queued =
        if job.team().is_empty() { format!("{} job(s)", pool.queue.len()) } else { "jobs".into() };
    let limit = pool.first_queued().and_then(|first| why::limit_on(pool, &first.spec));
    let limit = limit.unwrap_or("the pool is at its limit".into());
    Err(reason.refuse(format!(
        "{limit}, and {queued} are queued for the room that frees up in \"{name}\"; \
         queue job {id} too, retry later, or raise the limit"
    )))
}

/// Whether the chosen VM is likely to start, and no other VM has to close for it.
pub(crate) fn is_good(pool: &View, choice: &Choice) -> bool {
    match choice {
        Choice::Existing(vm) => !pool.vms[*vm].vm().is_doubtful(),
        Choice::Open(offer) => offer.prospect == Prospect::Good,
        Choice::GiveWay(..) => false,
    }
}

/// A new VM that is more likely to start than `vm`, whose offering is in doubt.
fn likelier_than(pool: &View, vm: VmId, job: &JobSpec) -> Option<Choice> {
    let is_blocked = pool.vms[vm].vm().clearance == Clearance::Blocked;
    opening::new_vm(pool, job, Try::Again).ok().filter(|choice| match choice {
        Choice::Open(offer) if is_blocked => offer.clearance != Clearance::Blocked,
        Choice::Open(offer) | Choice::GiveWay(_, offer) => offer.prospect == Prospect::Good,
        Choice::Existing(_) => false,
    })
}

/// A cheaper place for the job, if its room on `vm` is expensive. While jobs wait at a limit, any room is accepted.
fn cheaper_than(pool: &View, vm: VmId, search: Search, attempt: Try) -> Option<Choice> {
    let (host, job) = (&pool.vms[vm], search.job);
    let may_choose = pool.spec.type_rule == TypeRule::Auto && !pool.has_jobs_at_limit();
    let (cost, rates) = may_choose.then(|| overpriced_room(pool, host, job, attempt))??;
    // A pool pays for headroom so that no job waits. In such a pool, a job never passes over a ready VM for one that
    // must boot. The headroom itself moves to the cheaper type in time.
    let must_run = pool.spec.headroom.is_some() && host.vm().runs_new_jobs();
    let is_sound = |it: &Host| !it.vm().is_doubtful() && (!must_run || it.vm().runs_new_jobs());
    let other = Search { avoids: Some(&|host| rates.avoids(host)), ..search }.choose(is_sound);
    if let Some(other) = other.filter(|other| is_sound(&pool.vms[*other])) {
        return Some(Choice::Existing(other));
    }
    let offer = opening::offer(pool, job, attempt, Budget::default()).ok().filter(|_| !must_run)?;
    let shape = pool.catalog.shape(&offer.vm_type);
    let saves = shape.vm_type.price.as_f64() * shape.share(&job.resources) < cost;
    (offer.prospect == Prospect::Good && saves && !rates.avoids_type(shape))
        .then_some(Choice::Open(offer))
}
