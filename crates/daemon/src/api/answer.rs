//! The reply to a Place. It may wait for the job's VM, and if the wait times out, it says why the VM is not ready.

use fleetfit_core::{Job, Refusal};
use tokio::sync::oneshot;
use tokio::time::Instant;
use tonic::Code;

use super::operation::Placed;
use super::{Api, ApiError};
use crate::Unavailable;

impl Api {
    /// Returns `placed` at once or, if the caller asked to wait, once the job is running or has ended.
    pub(super) async fn answer(
        &self,
        mut placed: Placed,
        deadline: Option<Instant>,
    ) -> Result<Placed, ApiError> {
        if let Some(ready) = placed.ready.take() {
            (placed.job, placed.revision) =
                Box::pin(self.wait(&placed.job, ready, deadline)).await?;
        }
        Ok(placed)
    }

    async fn wait<T>(
        &self,
        job: &Job,
        ready: oneshot::Receiver<T>,
        deadline: Option<Instant>,
    ) -> Result<T, ApiError> {
        let remedy =
            || format!("job {} stays placed, so repeat the call or release it", job.spec.id);
        tokio::select! {
            biased;
            ready = ready => return Ok(ready.map_err(|_| Unavailable::Stopped)?),
            () = self.closing.cancelled() => return Err(ApiError::closing(&remedy())),
            () = tokio::time::sleep_until(deadline.unwrap_or_else(Instant::now)), if deadline.is_some() => {}
        }
        let (job, has_team) = (job.clone(), !job.spec.team().is_empty());
        let look = self.engine.run(move |turn| {
            let job = turn.fleet.job(&job.spec.id).map_or(job, |now| Job::clone(&now));
            let (doubts, limit) = (turn.fleet.doubts_for(&job.spec), turn.fleet.why_waiting(&job));
            let status = turn.fleet.pool(&job.spec.pool, turn.now)?;
            Ok::<_, Refusal>((status, doubts, limit, job.is_queued(), turn.now))
        });
        let (status, doubts, limit, queued, now) = look.await??;
        let pause = self.pool_status(&status).launch_pause;
        let cause = match (doubts.iter().max_by_key(|doubt| doubt.at), status.failure) {
            _ if queued && has_team => format!(" ({})", limit.unwrap_or_default()),
            _ if queued => format!(
                " (the job is one of {} in the pool's queue: {})",
                status.queued_jobs,
                limit.unwrap_or_default()
            ),
            _ if !pause.is_empty() => format!(" (no VM is launched, because {pause})"),
            _ if limit.is_some() => format!(
                " ({}; the pool's limit counts whatever may still be running, and `fleetfit vms` lists that)",
                limit.unwrap_or_default()
            ),
            (Some(doubt), _) => {
                let (count, left) = (doubts.len(), (doubt.until - now).as_secs());
                let place = format!("{} {}", doubt.vm_type, doubt.zone);
                format!(
                    " ({count} offering(s) in doubt; the latest is {}, for {left}s more: {})",
                    place.trim_end(),
                    doubt.reason
                )
            }
            (_, Some(failure)) => format!(" (the last launch: {})", failure.reason),
            _ => String::new(),
        };
        let message = format!("the VM is not ready yet{cause}; {}", remedy());
        Err(ApiError::new(Code::DeadlineExceeded, "NOT_READY", message))
    }
}
