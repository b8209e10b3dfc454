//! Who joins the queue, and how far other jobs may pass it.

use crate::pool::launch::opening::{Budget, prospect};
use crate::pool::vms::{Flag, Host};
use crate::pool::{Choice, Prospect, View};
use crate::{JobSpec, Price, Reason, Refusal};

/// Refuses the job if the queue is full. `max_queued` applies to each team separately, so no team can crowd out
/// another.
pub(crate) fn check_length(pool: &View, job: &JobSpec) -> Result<(), Refusal> {
    let (name, most) = (&pool.spec.name, pool.spec.max_queued);
    if pool.queue.len_of(job.team()) >= most {
        return Err(Reason::QueueFull.refuse(format!(
            "pool \"{name}\" has no room for job {}, and its queue is at its limit of {most} jobs; \
             retry when jobs have ended, or raise max_queued",
            job.id
        )));
    }
    Ok(())
}

/// Why a job that is willing to queue must do so, given the `choice` that it has at present. `None` if it need not.
pub(crate) fn reason_to_queue(
    pool: &View,
    job: &JobSpec,
    choice: &Result<Choice, Refusal>,
) -> Result<Option<&'static str>, Refusal> {
    let must_wait =
        |it| matches!(it, &Choice::GiveWay(..)) || is_better_queued(pool, job, Some(it));
    match choice {
        Ok(choice) if must_wait(choice) && check_length(pool, job).is_ok() => {}
        Err(refusal) if refusal.is_at_limit() => check_length(pool, job)?,
        _ => return Ok(None),
    }
    Ok(Some(match choice.is_ok() || pool.catalog.least_price(job, pool.spec).is_some() {
        true => "it is queued at the pool's limit",
        false => "it is queued until the pool's limits are raised, as they allow no VM for it",
    }))
}

/// Whether the limits allow the job only VMs that may never start, although a type that is not in doubt suits it. The
/// job is then better off in the queue, where room is saved for it.
pub(crate) fn is_better_queued(pool: &View, job: &JobSpec, choice: Option<&Choice>) -> bool {
    let is_doubtful = match choice {
        Some(Choice::Existing(vm)) => pool.vms[*vm].vm().is_doubtful(),
        Some(Choice::Open(offer)) => !offer.clearance.is_sound(),
        Some(Choice::GiveWay(..)) => false,
        None => pool.offerings.has_doubts(),
    };
    is_doubtful
        && least_sound_price(pool, job).is_some()
        && prospect(pool, job, Budget::default()) != Some(Prospect::Good)
}

/// Whether this VM takes *passing* jobs: those that go ahead of the first job in the queue.
pub(crate) fn takes_passing_jobs(host: &Host) -> bool {
    host.takes_jobs() && !host.is(Flag::Saved) && !host.vm().is_doubtful()
}

/// The most that one more VM for passing jobs may cost. `None` if they may open none.
pub(crate) fn price_for_passing(pool: &View) -> Option<u128> {
    let (vms, rate) = pool.queue.passing()?.opened();
    let leaves_one = pool.spec.max_vms.is_none_or(|most| vms + 1 < most);
    budget_for_passing(pool)?.checked_sub(rate).filter(|_| leaves_one)
}

/// What all the VMs that passing jobs open may cost together, and still leave enough for the first job's VM.
pub(crate) fn budget_for_passing(pool: &View) -> Option<u128> {
    let (limit, first) = (pool.spec.max_price?, pool.first_queued()?.spec);
    let own =
        least_sound_price(pool, &first).or_else(|| pool.catalog.least_price(&first, pool.spec))?;
    Some(pool.queue.passing()?.spare_rate().min(limit.nanos() - own.nanos()))
}

/// The price of the cheapest VM for the job, among the types that have a zone which is not in doubt.
fn least_sound_price(pool: &View, job: &JobSpec) -> Option<Price> {
    let types = pool.catalog.affordable(job, pool.spec);
    let sound =
        types.filter(|it| pool.offerings.doubts_of(it, pool.spec).any(|doubt| doubt.is_none()));
    sound.map(|vm_type| vm_type.price).min()
}
