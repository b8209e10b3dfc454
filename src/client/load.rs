//! Helpers for `bench` and `replay`, which put made-up jobs on a daemon: a guard against a real bill, and clean-up.

use std::time::Duration;

use fleetfit_proto::MAX_BATCH;
use fleetfit_proto::current::{self, operation::Request, operation_result};
use fleetfit_proto::message;
use tonic::Code;

use super::Client;
use crate::exit::Failure;

#[derive(clap::Args)]
pub(crate) struct LoadTarget {
    /// The pool to put the jobs in [default: the only pool, or the one named "default"]
    #[arg(long, default_value = "", hide_default_value = true)]
    pool: String,
    /// Go ahead even if the pool's VMs are real, and cost money
    #[arg(long)]
    allow_real_vms: bool,
}

impl LoadTarget {
    pub(crate) async fn find(&self, client: &mut Client) -> Result<current::PoolStatus, Failure> {
        let pool = super::pool(client, &self.pool).await?;
        if pool.provider != "mock" && !self.allow_real_vms {
            let message = format!(
                "pool \"{}\" has real VMs ({}), and this would start many; use a mock pool, or pass --allow-real-vms",
                pool.name, pool.provider
            );
            return Err(Failure::new(Code::FailedPrecondition, message));
        }
        Ok(pool)
    }
}

/// Sends the requests as one batch, and retries for as long as the daemon is overloaded.
pub(crate) async fn batch(
    client: &mut Client,
    requests: Vec<Request>,
) -> Result<Vec<operation_result::Result>, Failure> {
    let operations =
        requests.into_iter().map(|request| message!(current::Operation { request: Some(request) }));
    let request = message!(current::BatchRequest { operations: operations.collect() });
    loop {
        match client.placement.batch(request.clone()).await {
            Ok(reply) => {
                return Ok(reply.into_inner().results.into_iter().flat_map(|r| r.result).collect());
            }
            Err(status) if fleetfit_load::is_overload(&status) => {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
            Err(status) => return Err(status.into()),
        }
    }
}

/// Releases the jobs, ignoring any that were never placed.
pub(crate) async fn release_all(
    client: &mut Client,
    ids: impl IntoIterator<Item = String>,
) -> Result<(), Failure> {
    let mut releases = ids
        .into_iter()
        .map(|job_id| Request::Release(message!(current::ReleaseRequest { job_id })))
        .peekable();
    while releases.peek().is_some() {
        batch(client, releases.by_ref().take(MAX_BATCH).collect()).await?;
    }
    Ok(())
}
