//! A small orchestrator. It runs three pretend jobs to the end, whatever happens to their VMs or to
//! the daemon.
//!
//! `cargo run --example orchestrator -- [ENDPOINT [SECONDS]]`

use std::time::Duration;

use fleetfit_proto::v1::placement_service_client::PlacementServiceClient;
use fleetfit_proto::v1::{self, JobState, renewal};
use tokio::sync::broadcast;
use tokio::task::JoinSet;
use tokio::time::sleep;
use tonic::transport::Channel;
use tonic::{Code, Response, Status};

type Client = PlacementServiceClient<Channel>;

const LEASE: Duration = Duration::from_secs(30);

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let mut args = std::env::args().skip(1);
    let client = Client::connect(args.next().unwrap_or("http://127.0.0.1:50051".into())).await?;
    let work = Duration::from_secs(args.next().map_or(Ok(3), |seconds| seconds.parse())?);

    // The watch starts from a revision taken before any job is placed, so no loss can be missed.
    let revision = current_revision(&client).await?;
    let (losses, _) = broadcast::channel(1024);
    let jobs: JoinSet<_> = (0..3)
        .map(|n| run(client.clone(), format!("example-{n}"), work, losses.subscribe()))
        .collect();
    tokio::select! {
        outcomes = jobs.join_all() => outcomes.into_iter().collect(),
        failure = watch(client, revision, losses) => Ok(failure?),
    }
}

async fn run(
    client: Client,
    id: String,
    work: Duration,
    mut losses: broadcast::Receiver<String>,
) -> anyhow::Result<()> {
    loop {
        // A new request id for each attempt, and the same one for its retries.
        let request = v1::PlaceRequest {
            job_id: id.clone(),
            request_id: format!("{:016x}", rand::random::<u64>()),
            resources: [("cpu".into(), "2".into())].into(),
            lease: Some(LEASE.try_into()?),
            wait_ready: true,
            ..Default::default()
        };
        let placed =
            retry(
                &client,
                &request,
                |mut client, request| async move { client.place(request).await },
            );
        // The lease runs while the VM boots, too.
        let job = tokio::select! {
            placed = placed => placed?.job.unwrap_or_default(),
            ended = renew(&client, &id) => ended.map(|()| v1::Job::default())?,
        };
        anyhow::ensure!(job.state() != JobState::Failed, "{id} could not start: {}", job.reason);
        if job.state() == JobState::Running {
            println!("{id} is running at {}", job.vm_address);
            let lost = async {
                while !losses.recv().await.is_ok_and(|lost| lost == request.request_id) {}
            };
            tokio::select! {
                // A real orchestrator starts the work at that address here, and waits for it.
                () = sleep(work) => break,
                ended = renew(&client, &id) => ended?,
                () = lost => {}
            }
        }
        println!("{id} was lost; placing it again");
    }
    let request = v1::ReleaseRequest { job_id: id.clone() };
    retry(&client, &request, |mut client, request| async move { client.release(request).await })
        .await?;
    println!("{id} is done");
    Ok(())
}

/// Keeps a lease alive, and returns once the job has ended.
async fn renew(client: &Client, id: &str) -> Result<(), Status> {
    let request = v1::RenewRequest { job_ids: vec![id.into()] };
    loop {
        sleep(LEASE / 3).await;
        let reply =
            retry(
                client,
                &request,
                |mut client, request| async move { client.renew(request).await },
            )
            .await?;
        if reply
            .renewals
            .iter()
            .any(|renewal| matches!(renewal.result, Some(renewal::Result::Error(_))))
        {
            return Ok(());
        }
    }
}

/// Announces the request id of each job that is lost, and resumes wherever a stream breaks.
async fn watch(
    mut client: Client,
    mut revision: i64,
    losses: broadcast::Sender<String>,
) -> Result<(), Status> {
    loop {
        let request = v1::WatchRequest { after_revision: Some(revision), pool: String::new() };
        let follow = async {
            let mut stream = client.watch(request).await?.into_inner();
            while let Some(message) = stream.message().await? {
                let jobs = message.events.into_iter().filter_map(|event| event.job);
                jobs.filter(|job| job.state() == JobState::Lost)
                    .for_each(|job| _ = losses.send(job.request_id));
                revision = message.revision;
            }
            Ok::<_, Status>(())
        };
        match follow.await {
            // Events were missed. The next renewal finds any loss among them.
            Err(status) if status.code() == Code::OutOfRange => {
                revision = current_revision(&client).await?
            }
            Err(status) if !is_passing(&status) => return Err(status),
            _ => sleep(Duration::from_millis(200)).await,
        }
    }
}

async fn current_revision(client: &Client) -> Result<i64, Status> {
    let request = v1::ListJobsRequest { page_size: 1, ..Default::default() };
    Ok(retry(
        client,
        &request,
        |mut client, request| async move { client.list_jobs(request).await },
    )
    .await?
    .revision)
}

/// Every call is safe to repeat. This one gives up after a minute without a daemon.
async fn retry<Q: Clone, R, F>(
    client: &Client,
    request: &Q,
    call: impl Fn(Client, Q) -> F,
) -> Result<R, Status>
where
    F: Future<Output = Result<Response<R>, Status>>,
{
    for _ in 0..300 {
        match call(client.clone(), request.clone()).await {
            Err(status) if is_passing(&status) => sleep(Duration::from_millis(200)).await,
            reply => return reply.map(Response::into_inner),
        }
    }
    Err(Status::unavailable("the daemon did not come back"))
}

/// tonic reports a connection that broke during a call with a source, and under other codes.
fn is_passing(status: &Status) -> bool {
    status.code() == Code::Unavailable || std::error::Error::source(status).is_some()
}
