//! What a team's token sees: its own work, and only as much about VMs and pools as it needs to follow that work.
//!
//! Another team's job or task gets the same answer as one that does not exist.

use std::sync::Arc;

use fleetfit_core::{
    Explanation, Fleet, Job, JobId, Name, Reason, Refusal, Resources, TeamStatus, Verdict, Vm,
    VmId, VmView,
};
use fleetfit_proto::{current, message};

use super::{Api, ApiError};
use crate::access::Caller;

/// The live job with this id, or else the last one to end. Another team's job is reported as unknown.
pub(super) fn job_for(caller: &Caller, fleet: &Fleet, id: &JobId) -> Result<Arc<Job>, Refusal> {
    fleet
        .job(id)
        .and_then(|job| Some(job).filter(|job| caller.sees(job)).ok_or_else(|| id.unknown()))
}

/// Refuses a job that is not of the caller's team. For a caller with no team, this skips the look-up.
pub(super) fn check_job(caller: &Caller, fleet: &Fleet, id: &JobId) -> Result<(), Refusal> {
    if caller.has_team() { job_for(caller, fleet, id).map(drop) } else { Ok(()) }
}

/// Refuses a pool that the caller may not use. An empty name means all pools, and is accepted.
pub(super) fn check_pool(caller: &Caller, fleet: &Fleet, pool: &Name) -> Result<(), Refusal> {
    if pool.is_empty() { Ok(()) } else { fleet.pool_for(caller.team(), pool).map(drop) }
}

/// Whether all the jobs on a VM are this team's. Only then may the team's report of a fault drain the VM.
pub(super) fn is_alone_on(vm: VmId, team: &Name, fleet: &Fleet) -> bool {
    let own = fleetfit_core::Labels::default().of_team(team);
    fleet.labels_on(vm).iter().all(|labels| labels.matches(&own))
}

/// A VM as the caller may see it. A team sees only its own jobs there, and cannot see a VM that has none of them.
pub(super) fn vm_for(caller: &Caller, fleet: &Fleet, id: VmId) -> Result<VmView, Refusal> {
    if !caller.has_team() {
        return fleet.vm(id);
    }
    let unknown = || {
        Reason::UnknownVm
            .refuse(format!("there is no VM {id} with jobs of team \"{}\"", caller.team()))
    };
    fleet
        .vm(id)
        .ok()
        .map(|view| own_part(caller, fleet, view))
        .filter(|view| view.jobs > 0)
        .ok_or_else(unknown)
}

pub(super) fn own_part(caller: &Caller, fleet: &Fleet, view: VmView) -> VmView {
    let jobs = fleet.list_jobs(&view.vm.pool, Some(view.vm.id), 0, usize::MAX).unwrap_or_default();
    let own =
        Vec::from_iter(jobs.iter().filter(|job| caller.sees(job)).map(|job| &job.spec.resources));
    let usable = view.vm.vm_type.usable();
    let free = own.iter().fold(usable.clone(), |free, demand| free.saturating_sub(demand));
    VmView { used: usable.saturating_sub(&free), jobs: own.len() as u64, ..without_jobs(&view) }
}

/// A VM with nothing that reveals its jobs. A closed VM's reason is removed too, since it can name a job.
pub(super) fn without_jobs(VmView { vm, .. }: &VmView) -> VmView {
    let reason = if vm.state.is_open() { vm.reason.clone() } else { Name::default() };
    VmView { vm: Arc::new(Vm { reason, ..Vm::clone(vm) }), used: Resources::default(), jobs: 0 }
}

/// For a team, removes from a dry run what would reveal other teams' jobs: how full the VMs are, and the costs of VM
/// types, which reflect the pool's work.
pub(super) fn explanation_for(
    caller: &Caller,
    fleet: &Fleet,
    mut explanation: Explanation,
) -> Explanation {
    if caller.has_team() {
        (explanation.passed_over, explanation.type_costs) = Default::default();
        if let Verdict::Existing(view) = &mut explanation.verdict {
            *view = own_part(caller, fleet, view.clone());
        }
    }
    explanation
}

/// The parts of a pool's status that a team may see. `None` if the team has nothing to do with the pool.
pub(super) fn pool_for(
    team: &TeamStatus,
    pool: current::PoolStatus,
) -> Option<current::PoolStatus> {
    let (jobs, queued) = team.jobs.get(pool.name.as_str())?;
    Some(message!(current::PoolStatus {
        name: pool.name,
        policy: pool.policy,
        provider: pool.provider,
        vm_types: pool.vm_types,
        ssh: pool.ssh,
        local: pool.local,
        shut_down: pool.shut_down,
        launch_trouble: pool.launch_trouble,
        launch_pause: pool.launch_pause,
        longest_run: pool.longest_run,
        short_vm_types: pool.short_vm_types,
        doubts: pool.doubts,
        job_count: *jobs as i64,
        queued_job_count: *queued as i64,
    }))
}

impl Api {
    /// The id by which the caller may act on a task or an array. For a team it is the exact id (`id@tag`), so that it
    /// cannot later come to mean another team's task.
    pub(crate) async fn task_for(&self, caller: &Caller, id: String) -> Result<String, ApiError> {
        if caller.has_team() { Ok(self.tasks.resolve(&id, caller.team()).await?.0) } else { Ok(id) }
    }
}
