//! Certificates for logging in to the VM of a running job.

use std::sync::Arc;

use fleetfit_core::{Job, JobId, JobState};
use fleetfit_proto::{current, message};
use fleetfit_provider::Ssh;
use tonic::Code;

use super::{Api, ApiError, teams, wire};
use crate::access::Caller;
use crate::node::Login;

impl Api {
    pub(super) async fn grant(
        &self,
        (caller, request): (Caller, current::GrantLoginRequest),
    ) -> Result<current::GrantLoginResponse, ApiError> {
        let id = JobId::new(&request.job_id)?;
        let look = self.call(move |turn| {
            let job = teams::job_for(&caller, turn.fleet, &id)?;
            let ready =
                turn.fleet.vm(job.vm).ok().and_then(|view| view.vm.ready).unwrap_or(turn.now);
            let boot_time = turn.fleet.pool(&job.spec.pool, turn.now)?.spec.launching.boot_time;
            Ok((job, turn.fleet.id().clone(), ready + boot_time - turn.now))
        });
        let ((job, fleet_id, set_up_left), _) = look.await?;
        let (id, ssh) = (&job.spec.id, self.ssh_of(&job.spec.pool)?);
        check_running(&job)?;
        // The VM checks the certificate against its own clock, so use the wall clock and not the fleet's.
        let now = crate::Clock::system().now();
        let grant = ssh.grant(&fleet_id, job.vm, &request.public_key, &format!("job {id}"), now);
        let grant = grant.map_err(ApiError::invalid)?;
        tracing::info!(job = %id, vm = %job.vm, "granted a login");
        let (host, port) = ssh.host_and_port(&job.address);
        Ok(message!(current::GrantLoginResponse {
            certificate: grant.certificate,
            expire_time: Some(wire::time(grant.expires)),
            vm_id: job.vm.to_string(),
            host: host.into(),
            port: port.into(),
            user: ssh.user().into(),
            host_key: grant.host_key,
            set_up_time_left: set_up_left.try_into().ok(),
        }))
    }

    fn ssh_of(&self, pool: &str) -> Result<Arc<Ssh>, ApiError> {
        let remedy = match self.logins.lock().get(pool) {
            Some(Login::Ssh(ssh)) => return Ok(ssh.clone()),
            Some(Login::Local(_)) => {
                "they are folders on the daemon's machine, where `fleetfit run` needs no login"
                    .into()
            }
            None => format!("add [pools.{pool}.ssh] to the daemon's settings"),
        };
        let message = format!("pool \"{pool}\" gives no access to its VMs by ssh; {remedy}");
        Err(ApiError::new(Code::FailedPrecondition, "NO_SSH", message))
    }
}

pub(super) fn check_running(job: &Job) -> Result<(), ApiError> {
    let state = match job.state {
        JobState::Running => return Ok(()),
        state if state.is_live() => "is still waiting for a VM",
        _ => "has ended",
    };
    let message =
        format!("job {} {state}; only the VM of a running job can be logged in to", job.spec.id);
    Err(ApiError::new(Code::FailedPrecondition, "JOB_NOT_RUNNING", message))
}
