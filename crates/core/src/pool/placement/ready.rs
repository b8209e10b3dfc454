//! Chooses a VM for a job that must run at once.

use super::choose::choose_for_arrival;
use crate::pool::queue::{Position, limits, why};
use crate::pool::vms::{Host, Search};
use crate::pool::{Choice, View};
use crate::{Forecast, JobSpec, Reason, Refusal, Terms, VmId};

/// Where a job that has just arrived should go, on these terms.
pub(crate) fn choose_on_terms(
    pool: &View,
    job: &JobSpec,
    terms: Terms,
    forecast: Option<Forecast>,
) -> Result<Choice, Refusal> {
    let usual = choose_for_arrival(pool, job, terms.priority, forecast);
    if !terms.ready_only || usual.as_ref().is_err_and(|refusal| !refusal.is_at_limit()) {
        return usual;
    }
    let is_usable = |vm: &VmId| {
        pool.vms.get(*vm).is_some_and(|host| runs_at_once(pool, host) && pool.vms.fits(host, job))
    };
    let found = match (terms.vm, &usual) {
        (Some(vm), _) => Some(vm).filter(is_usable),
        (None, Ok(Choice::Existing(vm))) if is_usable(vm) => Some(*vm),
        // The policy would prefer a VM that has yet to boot, but this job takes any ready room.
        (None, _) => ready_room(pool, job, &|_| true),
    };
    found.map(Choice::Existing).ok_or_else(|| {
        let outlook = match usual {
            Ok(Choice::Existing(_) | Choice::Open(_)) if !pool.has_jobs_at_limit() => {
                "trying opens room, so try again in a few seconds, with the same job id".into()
            }
            _ => why::limit_on(pool, job).unwrap_or_else(|| "other jobs wait for room".into()),
        };
        let (id, name) = (&job.id, &pool.spec.name);
        Reason::NoReadyRoom
            .refuse(format!("no ready VM in pool \"{name}\" has room for job {id}; {outlook}"))
    })
}

/// The VM that the policy would choose among those where the job could run at once, and that `suits` accepts.
pub(crate) fn ready_room(
    pool: &View,
    job: &JobSpec,
    suits: &dyn Fn(&Host) -> bool,
) -> Option<VmId> {
    let avoids = |host: &Host| !(runs_at_once(pool, host) && suits(host));
    let (forecast, now) = (pool.forecast(job), pool.now);
    let search = Search { vms: pool.vms, job, forecast, now, avoids: Some(&avoids) };
    search.choose(|_| true).filter(|_| !pool.activity.is_shut_down())
}

fn runs_at_once(pool: &View, host: &Host) -> bool {
    let passes_the_queue = pool.queue.would_pass(Position::of_arrival(0));
    host.vm().runs_new_jobs()
        && host.takes_jobs()
        && (!passes_the_queue || limits::takes_passing_jobs(host))
}
