//! What watchers cost, and that they miss nothing.

use anyhow::{Context, Result, ensure};
use fleetfit_load::Pace::{CallsPerSecond, ClosedLoop};
use fleetfit_proto::server::EncodedWatchResponse;
use fleetfit_proto::{full, v1};
use prost::Message;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tonic::codegen::http::uri::PathAndQuery;

use crate::process::{IN_FLIGHT, LIVE, Process, measure};
use crate::rounds::in_turns;
use crate::turns::{callers, job};

pub(crate) async fn a_hundred() -> Result<()> {
    let daemon = Process::daemon().await?;
    let mut callers = daemon.filled(LIVE, IN_FLIGHT).await?;
    let mut watchers = vec![Watcher::start(&daemon, true, &[]).await?];
    let alone = measure("one watcher", &mut callers, ClosedLoop, 10).await?;
    while watchers.len() < 99 {
        watchers.push(Watcher::start(&daemon, true, &[]).await?);
    }
    let crowd = measure("99 watchers", &mut callers, ClosedLoop, 10).await?;
    // The stalled one must come back while its events are still in the default history.
    watchers.push(Watcher::start(&daemon, false, &[]).await?);
    for _ in 0..4 {
        measure(
            "100 watchers, one stalled, at a fixed rate",
            &mut callers,
            CallsPerSecond(10_000.0),
            8,
        )
        .await?;
        println!("    {} MiB resident", daemon.memory()?.0);
    }
    for watcher in watchers {
        watcher.finish(&daemon).await?;
    }
    let kept = crowd.operations_per_second / alone.operations_per_second;
    println!(
        "all 100 got every event once; 99 watchers leave {kept:.2} of the throughput with one"
    );
    Ok(())
}

/// The load is the same either way, and each of its jobs is one watcher's.
pub(crate) async fn each_its_own() -> Result<()> {
    in_turns(3, ["calls a second with 1,000 watchers, over those with one"], async |side| {
        let (daemon, count) =
            (Process::daemon_set("limits.max_connections = 2048").await?, [1000, 1][side]);
        daemon.filled(LIVE, 8).await?;
        let (mut watchers, label) = (Vec::new(), move |number: usize| {
            [("client".to_owned(), (number % count).to_string())]
        });
        for number in 0..count {
            watchers.push(Watcher::start(&daemon, true, &label(number)).await?);
        }
        let request = move |number| full::PlaceRequest {
            labels: label(number).into(),
            ..job("own", number, 1)
        };
        let measured = measure(
            &format!("{count} watcher(s)"),
            &mut callers(&daemon, IN_FLIGHT, request).await?,
            ClosedLoop,
            6,
        )
        .await?;
        let (mut events, last) = (0, daemon.status().await?.0);
        for watcher in watchers {
            events += watcher.finish_at(last).await?;
        }
        ensure!(events >= measured.operations, "{events} events for {} calls", measured.operations);
        Ok([measured.operations_per_second])
    })
    .await
}

/// A watch on a connection of its own. It reads only each event's revision, so that the cores go to
/// the daemon and not to a hundred copies of this client.
pub(crate) struct Watcher {
    until: watch::Sender<Option<i64>>,
    task: JoinHandle<Result<u64>>,
}

impl Watcher {
    /// One that is not `reading` is stalled until it is told to finish.
    pub(crate) async fn start(
        daemon: &Process,
        reading: bool,
        labels: &[(String, String)],
    ) -> Result<Self> {
        let mut grpc = tonic::client::Grpc::new(daemon.connect().await?);
        grpc.ready().await?;
        let path = PathAndQuery::from_static("/fleetfit.v1.PlacementService/Watch");
        let codec = tonic_prost::ProstCodec::<_, EncodedWatchResponse>::default();
        let request =
            full::WatchRequest { labels: labels.iter().cloned().collect(), ..Default::default() };
        let (sees_all, mut events) = (labels.is_empty(), 0);
        let mut stream =
            grpc.server_streaming(tonic::Request::new(request), path, codec).await?.into_inner();
        let mut revision = stream.message().await?.context("no first message")?.revision;
        let (until, mut end) = watch::channel(None);
        let task = tokio::spawn(async move {
            end.wait_for(|end| reading || end.is_some()).await?;
            while end.borrow().is_none_or(|end| revision < end) {
                let message = tokio::select! {
                    message = stream.message() => message?.context("the stream ended")?,
                    _ = end.changed() => continue,
                };
                events += message.events.len() as u64;
                for event in message.events.into_iter().filter(|_| sees_all) {
                    revision += 1;
                    // The revision is an event's first field: one byte of tag, and a varint.
                    ensure!(
                        prost::decode_length_delimiter(&event[1..])? as i64 == revision,
                        "{:?} is not {revision}",
                        v1::Event::decode(event)
                    );
                }
                ensure!(!sees_all || revision == message.revision);
                revision = message.revision;
            }
            Ok(events)
        });
        Ok(Self { until, task })
    }

    /// Waits until it has every event so far, and fails if it saw a gap or a repeat.
    pub(crate) async fn finish(self, daemon: &Process) -> Result<()> {
        self.finish_at(daemon.status().await?.0).await.map(drop)
    }

    /// Returns how many events it got.
    async fn finish_at(self, revision: i64) -> Result<u64> {
        self.until.send_replace(Some(revision));
        self.task.await?
    }
}
