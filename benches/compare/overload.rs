//! Ten times the work that the daemon can serve. Batches are encoded once, or two cores could not send that much.

use std::time::Duration;

use anyhow::{Result, ensure};
use fleetfit_load::Pace::{CallsPerSecond, ClosedLoop};
use fleetfit_load::{Caller, Reply, is_overload};
use fleetfit_proto::full::{Operation, PlaceRequest, operation::Request};
use fleetfit_proto::server::EncodedBatchRequest;
use fleetfit_proto::v1::placement_service_client::PlacementServiceClient;
use fleetfit_proto::v1::{self, renewal};
use prost::Message;
use tonic::client::Grpc;
use tonic::codegen::http::uri::PathAndQuery;
use tonic::transport::Channel;

use crate::process::{LIVE, Process, measure};
use crate::rounds::in_rounds;
use crate::turns::{job, release, send_all};

const SECONDS: u64 = 6;

pub(crate) async fn ten_times() -> Result<()> {
    let names = [
        "offered over servable",
        "median refusal in ms",
        "    over an idle call",
        "served over servable",
        "slowest renewal in ms",
    ];
    in_rounds(3, names, async |_| {
        let daemon = Process::daemon().await?;
        daemon.filled(LIVE, 8).await?;
        let idle =
            measure("an idle call", &mut daemon.filled(400, 1).await?, ClosedLoop, 2).await?.p50_ms;
        let servable = measure("what it can serve", &mut batches(&daemon, 8).await?, ClosedLoop, 3)
            .await?
            .operations_per_second;

        let lease = Some(Duration::from_secs(60).try_into()?);
        send_all(
            &daemon,
            [Request::Place(PlaceRequest { lease, ..job("leased", 0, 1) })].into_iter(),
        )
        .await?;
        let mut renewer = vec![Renewals(PlacementServiceClient::new(daemon.connect().await?))];
        let mut callers = batches(&daemon, 128).await?;
        let (flood, renewals) = tokio::try_join!(
            measure("ten times that", &mut callers, CallsPerSecond(servable / 100.0), SECONDS),
            measure("    renewals meanwhile", &mut renewer, CallsPerSecond(2.0), SECONDS)
        )?;
        ensure!(flood.refused_calls > 0, "nothing was refused");
        let offered = (flood.operations + 1000 * flood.refused_calls) as f64 / flood.seconds;
        Ok([
            offered / servable,
            flood.refused_p50_ms,
            flood.refused_p50_ms / idle,
            flood.operations_per_second / servable,
            renewals.max_ms,
        ])
    })
    .await
}

/// The same one each time: it places 500 jobs, and releases them.
struct Batches(Grpc<Channel>, EncodedBatchRequest);

async fn batches(daemon: &Process, count: usize) -> Result<Vec<Batches>> {
    let (mut callers, mut grpc) = (Vec::new(), Grpc::new(daemon.connect().await?));
    for caller in 0..count {
        if caller % 16 == 15 {
            grpc = Grpc::new(daemon.connect().await?);
        }
        let jobs = (0..500).map(|number| job("batch", 500 * caller + number, 1));
        let requests = jobs.clone().map(Request::Place).chain(jobs.map(release));
        let operations =
            requests.map(|request| Operation { request: Some(request) }.encode_to_vec().into());
        callers
            .push(Batches(grpc.clone(), EncodedBatchRequest { operations: operations.collect() }));
    }
    Ok(callers)
}

impl Caller for Batches {
    async fn call(&mut self) -> Result<Reply, tonic::Status> {
        self.0.ready().await.map_err(|cause| tonic::Status::from_error(cause.into()))?;
        let (path, codec) = (
            PathAndQuery::from_static("/fleetfit.v1.PlacementService/Batch"),
            tonic_prost::ProstCodec::<_, ()>::default(),
        );
        match self.0.unary(tonic::Request::new(self.1.clone()), path, codec).await {
            Err(status) if is_overload(&status) => Ok(Reply::Refused),
            outcome => outcome.map(|_| Reply::Done(1000)),
        }
    }
}

/// One that is not served fails the benchmark.
struct Renewals(PlacementServiceClient<Channel>);

impl Caller for Renewals {
    async fn call(&mut self) -> Result<Reply, tonic::Status> {
        let reply =
            self.0.renew(v1::RenewRequest { job_ids: vec!["leased-0".into()] }).await?.into_inner();
        match reply.renewals[0].result {
            Some(renewal::Result::ExpireTime(_)) => Ok(Reply::Done(1)),
            _ => Err(tonic::Status::unknown(format!("{reply:?}"))),
        }
    }
}
