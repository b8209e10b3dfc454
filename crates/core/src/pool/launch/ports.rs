//! Checks whether a job could have its ports on a new VM.

use crate::pool::View;
use crate::{JobSpec, PoolSpec, Reason, Refusal};

pub(super) fn check(pool: &View, job: &JobSpec) -> Result<(), Refusal> {
    check_range(pool.spec, job)?;
    let Some(limit) = shortage(pool, job) else { return Ok(()) };
    Err(Reason::PortLimit.refuse(format!(
        "job {} cannot have its ports in pool \"{}\": {limit}; retry when jobs have ended, or widen ports",
        job.id, pool.spec.name
    )))
}

/// Refuses a job that needs more ports than the pool's whole range has.
pub(crate) fn check_range(spec: &PoolSpec, job: &JobSpec) -> Result<(), Refusal> {
    let (count, range) = (job.port_count(), spec.launching.ports);
    if count > range.size() {
        return Err(Reason::JobTooLarge.refuse(format!(
            "job {} needs {count} ports, but pool \"{}\" has only ports = \"{range}\"",
            job.id, spec.name
        )));
    }
    Ok(())
}

/// Describes the shortage, as a clause for a message, if the VMs share a network with too few free ports for the job.
pub(crate) fn shortage(pool: &View, job: &JobSpec) -> Option<String> {
    let range = pool.spec.launching.ports;
    (!pool.vms.has_shared_ports(job.port_count()))
        .then(|| format!("too few of ports = \"{range}\" are free, which all local VMs share"))
}
