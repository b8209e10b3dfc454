//! What a placement would do, and why.

use std::sync::Arc;

use super::ready::choose_on_terms;
use crate::index::covers;
use crate::pool::launch::opening::{Budget, best_types};
use crate::pool::queue::limits::check_length;
use crate::pool::queue::{Position, why};
use crate::pool::types::expected_cost;
use crate::pool::types::expensive::Rates;
use crate::pool::vms::{Flag, Host};
use crate::pool::{Choice, Offer, Try, View};
use crate::{Job, JobSpec, Name, Reason, Refusal, Terms, VmId, VmState, VmType, VmView};

/// The most VMs that an explanation lists as passed over, starting with the one that opened first.
const LISTED_VMS: usize = 50;

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Explanation {
    pub verdict: Verdict,
    /// The verdict as a sentence.
    pub summary: String,
    /// Other VMs, each with the reason why it would not take the job.
    pub passed_over: Vec<(VmId, String)>,
    /// If a VM would open: each candidate type, with the expected hourly cost of running the pool's jobs on that type.
    pub type_costs: Vec<(Name, f64)>,
    /// Whether the job would wait in the queue. If so, the verdict is the refusal that it would otherwise get.
    pub queues: bool,
}

#[derive(Clone, Debug)]
#[expect(clippy::exhaustive_enums, reason = "released this way, and frozen")]
pub enum Verdict {
    Existing(VmView),
    Open(Arc<VmType>),
    /// The request repeats one that was already placed.
    Placed(Arc<Job>),
    Refused(Refusal),
}

impl Explanation {
    pub(crate) fn placed(job: Arc<Job>) -> Self {
        let summary = match job.vm {
            VmId::NONE => format!("job {} was already queued", job.spec.id),
            vm => format!("job {} was already placed on {vm}", job.spec.id),
        };
        Self {
            verdict: Verdict::Placed(job),
            summary,
            passed_over: Vec::new(),
            type_costs: Vec::new(),
            queues: false,
        }
    }

    /// The explanation for a job whose team is at a limit. The job is refused for now, or waits if `queues` is set.
    pub(crate) fn at_team_limit(refusal: Refusal, queues: bool) -> Self {
        let summary = format!("{refusal}{}", if queues { "; it would queue" } else { "" });
        let (passed_over, type_costs) = Default::default();
        Self { verdict: Verdict::Refused(refusal), summary, passed_over, type_costs, queues }
    }
}

/// Says what a Place would do. This returns an error if the job could never run in the pool. A temporary refusal, such
/// as one at a limit, is returned as a verdict instead.
pub(crate) fn explain(pool: &View, job: &JobSpec, terms: Terms) -> Result<Explanation, Refusal> {
    let choice = choose_on_terms(pool, job, terms, pool.forecast(job));
    let at_limit = choice.as_ref().is_err_and(Refusal::is_at_limit);
    let choice = if terms.queue && at_limit { check_length(pool, job).and(choice) } else { choice };
    let queues = terms.queue && choice.as_ref().is_err_and(Refusal::is_at_limit);
    let (id, policy, mut type_costs) = (&job.id, pool.learning.policy(pool.spec).name, Vec::new());
    let (summary, verdict) = match choice {
        Ok(Choice::Existing(vm)) => {
            (format!("{policy} would put job {id} on {vm}"), Verdict::Existing(pool.vms[vm].view()))
        }
        Ok(Choice::GiveWay(empty, Offer { vm_type, .. })) => {
            let closing = format!("{} empty VM(s) would close at the pool's limit", empty.len());
            let waiting = format!("job {id} would wait for a VM of type {}", vm_type.name);
            (format!("{closing}, and {waiting}"), Verdict::Open(vm_type))
        }
        Ok(Choice::Open(Offer { vm_type, .. })) => {
            let (_, types) = best_types(pool, job, Try::First, Budget::default())?;
            let costs = expected_cost::type_costs(pool, job, &[], &types, Try::First);
            let named = types.iter().map(|vm_type| vm_type.name.clone()).zip(costs);
            type_costs.extend(named.filter(|(_, cost)| cost.is_finite()));
            (
                format!("{policy} would open a VM of type {} for job {id}", vm_type.name),
                Verdict::Open(vm_type),
            )
        }
        Err(refusal) if queues => {
            let wait = why::in_queue(pool, job, Position::of_arrival(terms.priority));
            let joins = match job.team().is_empty() {
                true => format!("job {id} would join a queue of {} job(s)", pool.queue.len()),
                false => format!("job {id} would join the queue"),
            };
            (
                format!("{joins}; {}", wait.replacen("it is", "it would be", 1)),
                Verdict::Refused(refusal),
            )
        }
        Err(refusal)
            if at_limit || matches!(refusal.reason, Reason::PoolShutDown | Reason::NoReadyRoom) =>
        {
            (refusal.message.clone(), Verdict::Refused(refusal))
        }
        Err(refusal) => return Err(refusal),
    };
    let chosen = |id: &VmId| matches!(&verdict, Verdict::Existing(view) if view.vm.id == *id);
    let others = pool.vms.iter().filter(|host| !chosen(&host.vm().id)).take(LISTED_VMS);
    let passed_over =
        others.map(|host| (host.vm().id, objection(pool, host, job, terms))).collect();
    Ok(Explanation { verdict, summary, passed_over, type_costs, queues })
}

/// Why the job would not go to this VM.
fn objection(pool: &View, host: &Host, job: &JobSpec, terms: Terms) -> String {
    let (vm, shape) = (host.vm(), &host.room().shape);
    let free = host.room().free();
    let short = job.resources.iter().find(|(name, need)| *need > free.get(name));
    let class = pool.vms.policy().class(&job.resources, &shape.usable);
    if vm.state == VmState::Stopping {
        "it is stopping".into()
    } else if vm.held {
        "it is held after a restore".into()
    } else if vm.draining {
        "it is draining".into()
    } else if !host.takes_jobs() {
        "its jobs are moving away".into()
    } else if !vm.vm_type.is_selected_by(job) {
        format!("its type, {}, lacks the selector's labels", vm.vm_type.name)
    } else if let Some((name, need)) = short {
        format!("it has {name}={} free, and the job needs {need}", free.get(name))
    } else if shape.need(&job.resources).is_none_or(|need| !covers(&host.room().vector(), &need)) {
        "what it has free is split among its devices".into()
    } else if !host.admits(job.group()) {
        "it has as many jobs of the group as are allowed".into()
    } else if !pool.vms.admits(host, job) {
        "it has too few ports free".into()
    } else if terms.ready_only && vm.state != VmState::Ready {
        "it is not ready yet".into()
    } else if class.is_some_and(|class| class != vm.class) {
        "it is kept for jobs of the other size class".into()
    } else if host.is(Flag::Saved) {
        "its room is saved for the first job in the queue".into()
    } else if vm.is_doubtful() {
        "its type is in doubt where it would start".into()
    } else if Rates::new(pool, job, Try::First).avoids(host) {
        "the job would run much more cheaply on another type".into()
    } else {
        format!("it has room, but {} does not choose it", pool.learning.policy(pool.spec).name)
    }
}
