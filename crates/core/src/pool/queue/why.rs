//! Says which of the pool's limits keeps a job from a VM, and where the job stands in the queue.

use super::Position;
use crate::pool::View;
use crate::pool::launch::ports;
use crate::{Job, JobSpec};

/// The prefix of every reason that says only that a job is queued.
const QUEUED: &str = "it is queued";

/// Why a job has no VM on its way, such as `it is queued as number 2 of 7, and the pool is at
/// max_vms = 3`. `None` unless the job is queued or stranded.
pub(crate) fn why_waiting(pool: &View, job: &Job) -> Option<String> {
    let now = match job.is_queued() {
        true => in_queue(pool, &job.spec, Position::of(job)),
        false if pool.waiting.stranded().contains(&job.serial) => {
            format!("it waits for another VM, and {}", limit_on(pool, &job.spec)?)
        }
        false => return None,
    };
    // The job's own record may say what became of the VM that it had before.
    let has_history = !(job.reason.is_empty() || job.reason.starts_with(QUEUED));
    Some(if has_history { format!("{}; {now}", &*job.reason) } else { now })
}

/// Why a job waits that has this position in the queue, or would have it.
pub(crate) fn in_queue(pool: &View, job: &JobSpec, position: Position) -> String {
    if pool.catalog.least_price(job, pool.spec).is_none() {
        let limit = limit_on(pool, job).unwrap_or_else(|| "no VM type suits it".into());
        return format!("{QUEUED} until the pool's limits are raised: {limit}");
    }
    if let Some(shortage) = ports::shortage(pool, job) {
        return format!("{QUEUED}, and {shortage}");
    }
    let (place, length) = pool.queue.place_of(position);
    // If the limits would allow this job a VM, it waits because they are saved for the first job in the queue.
    let limit = limit_on(pool, job).or_else(|| limit_on(pool, &pool.first_queued()?.spec));
    let limit = limit.unwrap_or_else(|| "it waits for a VM that is likely to start".into());
    // A team must not learn how much other teams have queued. Since teams take turns, its place is unknown anyway.
    match job.team().is_empty() {
        true => format!("{QUEUED} as number {place} of {length}, and {limit}"),
        false => format!("{QUEUED}, and {limit}"),
    }
}

/// Describes the limit that keeps the first stranded or queued job from a VM. `None` if the pool has no such job.
pub(crate) fn limit_reached(pool: &View) -> Option<String> {
    let queued = pool.queue.serials().next().filter(|_| pool.queue.len() > pool.queue.held().len());
    let serial = pool.waiting.stranded().first().copied().or(queued);
    limit_on(pool, &pool.jobs.get(serial?)?.spec)
}

/// The limit that allows no new VM for the job just now, as a clause that names the setting and its value.
pub(crate) fn limit_on(pool: &View, job: &JobSpec) -> Option<String> {
    let prices = || pool.catalog.suiting(job).map(|(vm_type, _)| vm_type.price);
    let (cheapest, spent) = (prices().min()?, pool.ledger.committed_rate());
    if let Some(shortage) = ports::shortage(pool, job) {
        return Some(shortage);
    }
    let price_limit = |rate| pool.spec.max_price.filter(|most| rate > most.nanos());
    if let Some(most) = price_limit(cheapest.nanos()) {
        return Some(format!(
            "a VM at {cheapest} would pass max_price_per_hour = {most} by itself"
        ));
    }
    if let Some(most) = pool.spec.max_vms.filter(|most| pool.instances() >= *most) {
        return Some(format!("the pool is at max_vms = {most}"));
    }
    // If the cheapest type is allowed, it may be failing, and the job then waits for one that costs more.
    let price = prices().filter(|it| price_limit(spent + it.nanos()).is_some()).min()?;
    let most = pool.spec.max_price.filter(|_| price == cheapest || pool.offerings.has_doubts())?;
    Some(format!("another VM at {price} would pass max_price_per_hour = {most}"))
}
