//! A caller whose jobs have options that the usual load lacks.

use anyhow::Result;
use fleetfit_load::{Caller, Reply};
use fleetfit_proto::full::placement_service_client::PlacementServiceClient;
use fleetfit_proto::full::{self, operation::Request};
use fleetfit_proto::v1::operation_result;
use tonic::transport::Channel;

use crate::process::Process;

/// It places a job, and releases it with its next call.
pub(crate) struct Turns<F> {
    client: PlacementServiceClient<Channel>,
    /// Makes the request with a number.
    request: F,
    number: usize,
    step: usize,
    placed: Option<String>,
}

pub(crate) async fn callers<F: Clone>(
    daemon: &Process,
    count: usize,
    request: F,
) -> Result<Vec<Turns<F>>> {
    let client = PlacementServiceClient::new(daemon.connect().await?);
    Ok((0..count)
        .map(|number| Turns {
            client: client.clone(),
            request: request.clone(),
            number,
            step: count,
            placed: None,
        })
        .collect())
}

impl<F: Fn(usize) -> full::PlaceRequest + Send + 'static> Caller for Turns<F> {
    async fn call(&mut self) -> Result<Reply, tonic::Status> {
        if let Some(job_id) = self.placed.take() {
            self.client.release(full::ReleaseRequest { job_id, ..Default::default() }).await?;
        } else {
            self.number += self.step;
            let request = (self.request)(self.number);
            self.placed = Some(request.job_id.clone());
            self.client.place(request).await?;
        }
        Ok(Reply::Done(1))
    }
}

pub(crate) fn job(prefix: &str, number: usize, cpus: u32) -> full::PlaceRequest {
    let resources = [("cpu".into(), cpus.to_string())].into();
    full::PlaceRequest { job_id: format!("{prefix}-{number}"), resources, ..Default::default() }
}

pub(crate) fn release(job: full::PlaceRequest) -> Request {
    Request::Release(full::ReleaseRequest { job_id: job.job_id, ..Default::default() })
}

/// Sends them in batches, and waits for the VMs.
pub(crate) async fn send_all(
    daemon: &Process,
    requests: impl Iterator<Item = Request>,
) -> Result<()> {
    let mut client = PlacementServiceClient::new(daemon.connect().await?);
    let operations: Vec<_> =
        requests.map(|request| full::Operation { request: Some(request) }).collect();
    for batch in operations.chunks(1000) {
        for result in client
            .batch(full::BatchRequest { operations: batch.into() })
            .await?
            .into_inner()
            .results
        {
            anyhow::ensure!(
                !matches!(result.result, Some(operation_result::Result::Error(_))),
                "{result:?}"
            );
        }
    }
    daemon.wait_for_vms().await
}
